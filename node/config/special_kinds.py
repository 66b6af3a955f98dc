"""Directives whose values have a syntax of their own."""

import os
import re
from collections.abc import Sequence
from typing import Final, NamedTuple

from node.config.kinds import (
    LONG_MAX,
    WRONG_COUNT,
    Directive,
    Integer,
    format_size,
    parse_integer,
    parse_size,
)
from slotwise_kit.config.syntax import ConfigError

MAX_BIND_ADDRESSES: Final = 16
MAX_HOSTNAME_LENGTH: Final = 255
MAX_HZ: Final = 500
MAX_OOM_SCORE: Final = 2000


def check_file_name(name: str, value: str) -> None:
    """Refuse a path where a name inside `dir` is wanted."""
    if not value and name != "dbfilename":
        raise ConfigError(f"{name} can't be empty")
    if "/" in value or "\\" in value:
        raise ConfigError(f"{name} can't be a path, just a {'dirname' if 'dirname' in name else 'filename'}")


def check_hostname(name: str, value: str) -> None:
    if len(value) > MAX_HOSTNAME_LENGTH:
        raise ConfigError(f"Hostnames must be less than {MAX_HOSTNAME_LENGTH + 1} characters")
    if not re.fullmatch(r"[A-Za-z0-9.-]*", value):
        raise ConfigError("Hostnames may only contain alphanumeric characters, hyphens or dots")


def check_host(name: str, value: str) -> None:
    """Refuse what no socket can be bound to, whatever the name server says."""
    try:
        value.encode("ascii" if value.isascii() else "idna")
    except UnicodeError:
        raise ConfigError(f"{name} is not a host name or an address") from None


def check_node_name(name: str, value: str) -> None:
    """Refuse what would break the fields of nodes.conf."""
    if re.search(r"""[\x00-\x20!#$%&()*+,:;<=>?@\[\]^{|}~\\"']""", value):
        raise ConfigError("Announced human node name contained invalid character")


def check_one_word(name: str, value: str) -> None:
    """Refuse what would break a line of INFO or nodes.conf."""
    if re.search(r"[\x00-\x20,]", value):
        raise ConfigError(f"{name} can't contain spaces, commas or control characters")


def check_version(name: str, value: str) -> None:
    """Client libraries read it as three numbers."""
    if not re.fullmatch(r"(0|[1-9][0-9]{0,2})(\.(0|[1-9][0-9]{0,2})){2}", value):
        raise ConfigError(f"{name} must be three numbers, such as 7.4.0")


class Frequency(Integer):
    """Redis accepts any `hz` and quietly brings it into range."""

    def parse_word(self, word: str) -> int:
        return min(max(super().parse_word(word), 1), MAX_HZ)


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


class Primary(Directive[tuple[str, int] | None]):
    takes_many_words = True
    syntax = "host port"

    def parse(self, words: Sequence[str], current: tuple[str, int] | None) -> tuple[str, int] | None:
        if len(words) != 2:
            raise ConfigError(WRONG_COUNT)
        if [word.lower() for word in words] == ["no", "one"]:
            return None
        port = parse_integer(words[1], "Invalid master port")
        if not 0 <= port <= 65535:
            raise ConfigError("Invalid master port")
        return words[0], port

    def show(self, value: tuple[str, int] | None) -> str:
        return "" if value is None else f"{value[0]} {value[1]}"

    def file_lines(self, value: tuple[str, int] | None) -> list[list[str]]:
        return [["no", "one"] if value is None else [value[0], str(value[1])]]


class SavePoint(NamedTuple):
    seconds: int
    changes: int


class SavePoints(Directive[tuple[SavePoint, ...]]):
    takes_many_words = True
    syntax = "seconds changes ..."

    def parse(self, words: Sequence[str], current: tuple[SavePoint, ...]) -> tuple[SavePoint, ...]:
        problem = "Invalid save parameters"
        if list(words) == [""]:
            return ()
        numbers = [parse_integer(word, problem) for word in words]
        points = tuple(map(SavePoint, numbers[::2], numbers[1::2]))
        if len(numbers) % 2 or any(point.seconds < 1 or point.changes < 0 for point in points):
            raise ConfigError(problem)
        return points

    def show(self, value: tuple[SavePoint, ...]) -> str:
        return " ".join(f"{point.seconds} {point.changes}" for point in value)

    def file_lines(self, value: tuple[SavePoint, ...]) -> list[list[str]]:
        return [[str(point.seconds), str(point.changes)] for point in value] or [[""]]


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


class OomScores(Directive[tuple[int, ...]]):
    takes_many_words = True
    syntax = "primary replica child"

    def parse(self, words: Sequence[str], current: tuple[int, ...]) -> tuple[int, ...]:
        if len(words) != 3:
            raise ConfigError(WRONG_COUNT)
        problem = "Invalid oom-score-adj-values, elements must be between -2000 and 2000."
        scores = tuple(parse_integer(word, problem) for word in words)
        if any(abs(score) > MAX_OOM_SCORE for score in scores):
            raise ConfigError(problem)
        return scores

    def show(self, value: tuple[int, ...]) -> str:
        return " ".join(map(str, value))


class Percentiles(Directive[tuple[float, ...]]):
    takes_many_words = True
    syntax = "percentile ..."

    def parse(self, words: Sequence[str], current: tuple[float, ...]) -> tuple[float, ...]:
        if list(words) == [""]:
            return ()
        if not all(re.fullmatch(r"-?([0-9]+(\.[0-9]*)?|\.[0-9]+)", word) for word in words):
            raise ConfigError(f"Invalid {self.name} parameters")
        percentiles = tuple(round(float(word), 6) for word in words)
        if not all(0 <= percentile <= 100 for percentile in percentiles):
            raise ConfigError(f"{self.name} parameters should sit between [0.0,100.0]")
        return percentiles

    def show(self, value: tuple[float, ...]) -> str:
        return " ".join(f"{percentile:f}".rstrip("0").rstrip(".") for percentile in value)


class ShutdownOptions(Directive[frozenset[str]]):
    """Options of SHUTDOWN, in lower case. `default` is the empty set."""

    takes_many_words = True
    syntax = "default, save, nosave, now, force, failover"

    def parse(self, words: Sequence[str], current: frozenset[str]) -> frozenset[str]:
        options = frozenset(word.lower() for word in words)
        if not options or not options.issubset(self.syntax.split(", ")):
            raise ConfigError(f"argument(s) must be one of the following: {self.syntax}")
        if {"save", "nosave"} <= options:
            raise ConfigError("shutdown options SAVE and NOSAVE can't be used simultaneously")
        return options - {"default"}

    def show(self, value: frozenset[str]) -> str:
        return " ".join(option for option in self.syntax.split(", ") if option in value) or "default"


class EventClasses(Directive[str]):
    """Letters that choose keyspace notifications. The value has `A` spelled out, in a fixed order."""

    syntax = "letters of Ag$lshzxeKEtmdn"
    _ALL: Final = "g$lshzxetd"

    def parse_word(self, word: str) -> str:
        letters = set(word.replace("A", self._ALL))
        order = self._ALL + "nKEm"
        if not letters.issubset(order):
            raise ConfigError("Invalid event class character. Use 'Ag$lshzxeKEtmdn'.")
        return "".join(letter for letter in order if letter in letters)

    def show(self, value: str) -> str:
        return value.replace(self._ALL, "A")
