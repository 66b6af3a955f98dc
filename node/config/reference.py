"""Prints docs/directives.md from the table: `python -m node.config.reference > docs/directives.md`."""

from collections.abc import Iterator
from typing import Any

from node.config.directives import Config
from node.config.no_effect import NoEffect
from slotwise_kit.config.directives import ServerConfig
from slotwise_kit.config.kinds import Directive, Trait
from slotwise_kit.config.settings import directives_of
from slotwise_kit.config.syntax import format_line

_INTRODUCTION = """\
# Directives

Every directive, with its default. [configuration.md](configuration.md) gives the syntax of files and
flags. CONFIG SET changes any directive that is not marked "start-up only". A size takes a unit: `1k` is
1,000 bytes and `1kb` is 1,024, and likewise `m`, `mb`, `g` and `gb`. Those marked † are also
[a sentinel's](configuration.md#sentinels).

This page is written by `python -m node.config.reference` from the tables in `node/config/directives.py` and
`slotwise_kit/config/directives.py`."""


def reference_page() -> str:
    parts = [_INTRODUCTION]
    by_heading: dict[str | None, list[Directive[Any]]] = {}
    for section in Config.__mro__:
        by_heading.setdefault(section.__doc__, []).extend(directives_of(section))
    for heading, directives in by_heading.items():
        if directives:
            rows = _reason_rows(directives) if heading == NoEffect.__doc__ else _directive_rows(directives)
            parts += [f"## {heading}", "\n".join(rows)]
    return "\n\n".join(parts) + "\n"


def _directive_rows(directives: list[Directive[Any]]) -> Iterator[str]:
    yield "| Directive | Values | Default | Meaning |\n| --- | --- | --- | --- |"
    for directive in directives:
        default = ", ".join(f"`{format_line(words)}`" for words in directive.file_lines(directive.default))
        notes = [directive.summary]
        if Trait.FIXED in directive.traits:
            notes.append("Start-up only.")
        if Trait.HIDDEN in directive.traits:
            notes.append("For tests.")
        if directive.alias:
            notes.append(f"Also `{directive.alias}`.")
        mark = " †" if hasattr(ServerConfig, directive.attribute) else ""
        yield f"| `{directive.name}`{mark} | {directive.syntax} | {default} | {' '.join(notes)} |"


def _reason_rows(directives: list[Directive[Any]]) -> Iterator[str]:
    names_by_reason: dict[str, list[str]] = {}
    for directive in directives:
        names = names_by_reason.setdefault(directive.summary, [])
        names += [f"`{name}`" for name in (directive.name, directive.alias) if name]
    yield "| Directives | Why they have no effect |\n| --- | --- |"
    for reason, names in names_by_reason.items():
        yield f"| {', '.join(names)} | {reason} |"


if __name__ == "__main__":
    print(reference_page(), end="")
