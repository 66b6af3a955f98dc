"""Hides the passwords in a request before MONITOR or SLOWLOG shows it."""

from collections.abc import Iterable, Iterator
from typing import Final

from node.config.directives import Config
from node.core.command import Command
from slotwise_kit.config.kinds import Trait
from slotwise_kit.resp.words import to_text

REDACTED: Final = b"(redacted)"

# By command, the index of the first argument to hide. All after it are hidden too.
_SECRET_FROM: Final = {"auth": 1, "acl|setuser": 2, "acl|getuser": 2, "acl|deluser": 2}
# By command, the index of its first option, and the number of secrets after each option that has any.
_SECRET_OPTIONS: Final = {"hello": (1, {b"AUTH": 2}), "migrate": (6, {b"AUTH": 1, b"AUTH2": 2})}


def redacted(config: Config, command: Command, args: list[bytes]) -> list[bytes]:
    """Works on malformed requests too, since those are logged as well."""
    hidden = set(_secret_positions(config, command.name, args))
    return [REDACTED if position in hidden else arg for position, arg in enumerate(args)] if hidden else args


def _secret_positions(config: Config, name: str, args: list[bytes]) -> Iterable[int]:
    if name in _SECRET_FROM:
        return range(_SECRET_FROM[name], len(args))
    if name in _SECRET_OPTIONS:
        return _after_options(args, *_SECRET_OPTIONS[name])
    if name == "config|set":
        return [position + 1 for position in range(2, len(args)) if _may_be_secret(config, args, position)]
    return ()


def _after_options(args: list[bytes], start: int, secrets_after: dict[bytes, int]) -> Iterator[int]:
    for position in range(start, len(args)):
        yield from range(position + 1, position + 1 + secrets_after.get(args[position].upper(), 0))


def _may_be_secret(config: Config, args: list[bytes], position: int) -> bool:
    """An unknown name counts, as it may be a mistyped `requirepass`."""
    directive = config.by_name.get(to_text(args[position]).lower())
    return position % 2 == 0 if directive is None else Trait.SECRET in directive.traits
