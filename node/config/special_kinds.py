"""The values with a syntax of their own that only a node reads."""

import re
from collections.abc import Sequence
from typing import Final, NamedTuple

from slotwise_kit.addresses import MAX_PORT
from slotwise_kit.config.kinds import WRONG_COUNT, Directive, Integer, parse_integer
from slotwise_kit.config.syntax import ConfigError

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
    """Refuse a name that cannot even be encoded for a DNS lookup."""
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


class Primary(Directive[tuple[str, int] | None]):
    takes_many_words = True
    syntax = "host port"

    def parse(self, words: Sequence[str], current: tuple[str, int] | None) -> tuple[str, int] | None:
        if len(words) != 2:
            raise ConfigError(WRONG_COUNT)
        if [word.lower() for word in words] == ["no", "one"]:
            return None
        port = parse_integer(words[1], "Invalid master port")
        if not 0 <= port <= MAX_PORT:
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
