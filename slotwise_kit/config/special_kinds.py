"""The values with a syntax of their own that every server reads."""

import os
import re
from collections.abc import Sequence
from typing import Final, NamedTuple

from slotwise_kit.addresses import HOST_AND_PORT, MAX_PORT, split_address
from slotwise_kit.config.kinds import LONG_MAX, WRONG_COUNT, Directive, format_size, parse_integer, parse_size
from slotwise_kit.config.syntax import ConfigError

MAX_BIND_ADDRESSES: Final = 16


def check_host_and_port(name: str, value: str) -> None:
    if value and not HOST_AND_PORT.fullmatch(value):
        raise ConfigError(f"{name} must be HOST:PORT")
    if value and not 0 < split_address(value).port <= MAX_PORT:
        raise ConfigError(f"{name} has an impossible port")


class Folder(Directive[str]):
    """An existing folder, held as an absolute path."""

    syntax = "path"

    def parse(self, words: Sequence[str], current: str) -> str:
        if len(words) != 1:
            raise ConfigError(WRONG_COUNT)
        path = os.path.join(current, words[0])
        if not words[0] or not os.path.exists(path):
            raise ConfigError("No such file or directory")
        if not os.path.isdir(path):
            raise ConfigError("Not a directory")
        return os.path.realpath(path)


class Addresses(Directive[tuple[str, ...]]):
    takes_many_words = True
    syntax = "address ..."

    def parse(self, words: Sequence[str], current: tuple[str, ...]) -> tuple[str, ...]:
        if len(words) > MAX_BIND_ADDRESSES:
            raise ConfigError("Too many bind addresses specified.")
        if any(re.search(r"""[\x00-\x20"']""", word) for word in words):
            raise ConfigError("Invalid bind address")
        return tuple(word for word in words if word)

    def show(self, value: tuple[str, ...]) -> str:
        return " ".join(value)


class OutputLimit(NamedTuple):
    """How much unsent output closes a client: at once, or after it has stayed so long. 0 is no limit."""

    hard_bytes: int
    soft_bytes: int
    soft_seconds: int


class OutputLimits(NamedTuple):
    normal: OutputLimit = OutputLimit(0, 0, 0)
    replica: OutputLimit = OutputLimit(256 << 20, 64 << 20, 60)
    pubsub: OutputLimit = OutputLimit(32 << 20, 8 << 20, 60)


class OutputLimitsByClass(Directive[OutputLimits]):
    """Each use changes the classes that it names and leaves the others."""

    takes_many_words = True
    syntax = "class hard soft seconds ..."

    def parse(self, words: Sequence[str], current: OutputLimits) -> OutputLimits:
        if len(words) % 4:
            raise ConfigError("Wrong number of arguments in buffer limit configuration.")
        problem = "Error in hard, soft or soft_seconds setting in buffer limit configuration."
        limits = current._asdict()
        for start in range(0, len(words), 4):
            name, hard, soft, seconds = words[start : start + 4]
            name = "replica" if name.lower() == "slave" else name.lower()
            if name not in limits:
                raise ConfigError("Invalid client class specified in buffer limit configuration.")
            limit = OutputLimit(
                parse_size(hard, problem), parse_size(soft, problem), parse_integer(seconds, problem)
            )
            if limit.soft_seconds < 0 or max(limit) > LONG_MAX:
                raise ConfigError(problem)
            limits[name] = limit
        return OutputLimits(**limits)

    def show(self, value: OutputLimits) -> str:
        classes = zip(("normal", "slave", "pubsub"), value, strict=True)
        return " ".join(f"{name} {hard} {soft} {seconds}" for name, (hard, soft, seconds) in classes)

    def file_lines(self, value: OutputLimits) -> list[list[str]]:
        return [
            [name, format_size(hard), format_size(soft), str(seconds)]
            for name, (hard, soft, seconds) in value._asdict().items()
        ]
