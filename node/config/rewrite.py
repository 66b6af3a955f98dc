"""CONFIG REWRITE: brings the config file in line with the running settings.

Comments, order and lines that still hold are kept. The result is then loaded on the side, and whatever
would come back different, as when an included file overrides it, is stated again at the end.
"""

import os
from collections.abc import Sequence
from typing import Any

from node.config.directives import Config
from node.config.loader import NodeLoader
from slotwise_kit.config import syntax
from slotwise_kit.config.kinds import Directive
from slotwise_kit.config.syntax import SIGNATURE, ConfigError, Line, format_line

Words = Sequence[str]


def rewritten(config: Config, users: Sequence[Words], *, states_defaults: bool = False) -> bytes:
    """The new content of the config file. `users` holds the words of each `user` line. Raises ConfigError."""
    path = config.file_path
    old_texts = syntax.text_lines(syntax.read_file_bytes(path), path) if os.path.exists(path) else []
    texts = _updated_in_place(config, old_texts)
    loaded = _load(config, texts)
    _check_no_user_returns(loaded.user_lines, users)
    added: list[Words] = []
    for directive in config.directives:
        # A relative or absent `dir` would depend on where the next start-up happens.
        if (
            states_defaults
            or directive.name == "dir"
            or config.value_of(directive) != loaded.value_of(directive)
        ):
            added += _restated(config, directive, texts)
    added += users
    if added and SIGNATURE not in texts:
        texts.append(SIGNATURE)
    return b"".join(text + b"\n" for text in [*texts, *(format_line(words).encode() for words in added)])


def _lines_for(config: Config, directive: Directive[Any]) -> list[Words]:
    return [(directive.name, *words) for words in directive.file_lines(config.value_of(directive))]


def _restated(config: Config, directive: Directive[Any], texts: list[bytes]) -> list[Words]:
    """Lines that set a directive whatever came before them."""
    lines = _lines_for(config, directive)
    if directive.name == "dir" and format_line(lines[0]).encode() in texts:
        return [] if _load(config, texts).dir == config.dir else lines
    if directive.name == "save" and config.save:
        return [("save", ""), *lines]
    return lines


def _updated_in_place(config: Config, old_texts: list[bytes]) -> list[bytes]:
    """The old lines without users, and with each directive's value where the directive first stood."""
    lines = [syntax.parse_line(text, config.file_path, number) for number, text in enumerate(old_texts, 1)]
    lines_by_directive: dict[str, list[Line]] = {}
    for line in lines:
        if line is not None and line.name in config.by_name:
            lines_by_directive.setdefault(config.by_name[line.name].name, []).append(line)
    unchanged = {name for name, own in lines_by_directive.items() if _still_hold(config, name, own)}
    texts = []
    for text, line in zip(old_texts, lines, strict=True):
        directive = None if line is None else config.by_name.get(line.name)
        if directive is None or directive.name in unchanged:
            if line is None or line.name != "user":
                texts.append(text)
        elif line is lines_by_directive[directive.name][0]:
            texts += [format_line(words).encode() for words in _lines_for(config, directive)]
    return texts


def _still_hold(config: Config, name: str, lines: list[Line]) -> bool:
    """Whether a directive's lines, read alone, give its running value."""
    directive = config.by_name[name]
    if name == "dir":
        return [line.values for line in lines] == [(config.dir,)]
    loader = NodeLoader()
    try:
        loader.apply(lines)
    except ConfigError:
        return False
    return bool(loader.config.value_of(directive) == config.value_of(directive))


def _load(config: Config, texts: list[bytes]) -> Config:
    loader = NodeLoader()
    loader.config.dir = config.start_folder
    loader.apply(syntax.parse_config(b"\n".join(texts), config.file_path))
    return loader.config


def _check_no_user_returns(included: list[Line], users: Sequence[Words]) -> None:
    """No line can delete a user, so one that an included file declares must still exist."""
    names = {words[1] for words in users}
    for line in included:
        if line.values[0] not in names:
            raise line.error("this deleted user would come back at the next start; remove the line first")
