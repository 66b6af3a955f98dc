"""What a directive is, and the plain kinds of value that most directives take."""

import enum
import re
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Final, Generic, TypeVar

from slotwise_kit.config.syntax import ConfigError

T = TypeVar("T")

INT_MAX: Final = 2**31 - 1
LONG_MAX: Final = 2**63 - 1
MB: Final = 1 << 20
WRONG_COUNT: Final = "wrong number of arguments"

_INTEGER: Final = re.compile(r"0|-?[1-9][0-9]{0,19}")
_MEMORY: Final = re.compile(r"([0-9]{1,20})([kmg]?b?)", re.IGNORECASE | re.ASCII)
_UNIT_BYTES: Final = {
    "": 1,
    "b": 1,
    "k": 10**3,
    "m": 10**6,
    "g": 10**9,
    "kb": 2**10,
    "mb": 2**20,
    "gb": 2**30,
}


class Trait(enum.Flag):
    """How CONFIG treats a directive."""

    NONE = 0
    FIXED = enum.auto()
    """Set at start-up only."""
    HIDDEN = enum.auto()
    """For tests: CONFIG GET shows it only when asked by its exact name."""
    SECRET = enum.auto()
    """Kept out of MONITOR, SLOWLOG and messages."""
    PROTECTED = enum.auto()
    """CONFIG SET needs `enable-protected-configs`."""
    NOT_WHILE_LOADING = enum.auto()
    RELOADS = enum.auto()
    """Names a file, so setting the same name again still runs the watchers."""


class Directive(Generic[T]):
    """One row of a table, declared in a class. On an instance, the same attribute holds its value."""

    takes_many_words = False
    syntax = ""
    """The values it takes, for the reference page."""

    def __init__(self, default: T, summary: str, traits: Trait = Trait.NONE, *, alias: str = "") -> None:
        self.default = default
        self.summary = summary
        self.traits = traits
        self.alias = alias
        self.name = self.attribute = ""

    def __set_name__(self, owner: type, attribute: str) -> None:
        self.attribute = attribute
        # The CPU lists are the only directives that Redis spells with underscores.
        self.name = attribute if attribute.endswith("_cpulist") else attribute.replace("_", "-")

    if TYPE_CHECKING:
        # Values are plain instance attributes, so reading one runs no code. These only give their type.
        def __get__(self, config: object, owner: type) -> T: ...
        def __set__(self, config: object, value: T) -> None: ...

    def parse(self, words: Sequence[str], current: T) -> T:
        """The value after these words are applied to the current one. Raises ConfigError."""
        if len(words) != 1:
            raise ConfigError(WRONG_COUNT)
        return self.parse_word(words[0])

    def parse_word(self, word: str) -> T:
        raise NotImplementedError

    def show(self, value: T) -> str:
        """The value as CONFIG GET gives it."""
        return str(value)

    def file_lines(self, value: T) -> list[list[str]]:
        """The words after the name on each line that a config file needs for this value."""
        text = self.show(value)
        return [text.split(" ") if self.takes_many_words else [text]]


class Switch(Directive[bool]):
    syntax = "yes, no"

    def parse_word(self, word: str) -> bool:
        return parse_switch(word)

    def show(self, value: bool) -> str:
        return "yes" if value else "no"


class Integer(Directive[int]):
    syntax = "integer"

    def __init__(
        self,
        default: int,
        summary: str,
        traits: Trait = Trait.NONE,
        *,
        alias: str = "",
        low: int = 0,
        high: int = LONG_MAX,
    ) -> None:
        super().__init__(default, summary, traits, alias=alias)
        self.low = low
        self.high = high

    def parse_word(self, word: str) -> int:
        return self.within_bounds(parse_integer(word, "argument couldn't be parsed into an integer"))

    def within_bounds(self, value: int) -> int:
        if not self.low <= value <= self.high:
            low, high = self.show(self.low), self.show(self.high)
            raise ConfigError(f"argument must be between {low} and {high} inclusive")
        return value


class Octal(Integer):
    syntax = "octal"

    def parse_word(self, word: str) -> int:
        if not re.fullmatch("[0-7]{1,20}", word):
            raise ConfigError("argument couldn't be parsed as an octal number")
        return self.within_bounds(int(word, 8))

    def show(self, value: int) -> str:
        return f"{value:o}"


class Size(Integer):
    """A number of bytes, with an optional unit."""

    syntax = "size"

    def parse_word(self, word: str) -> int:
        return self.within_bounds(parse_size(word, "argument must be a memory value"))

    def file_lines(self, value: int) -> list[list[str]]:
        return [[format_size(value) if value > 0 else self.show(value)]]


class SizeOrPercent(Size):
    """A number of bytes, or a percentage, which is held as a negative number."""

    syntax = "size or percentage"

    def parse_word(self, word: str) -> int:
        problem = "argument must be a memory or percent value"
        if not word.endswith("%"):
            return self.within_bounds(parse_size(word, problem))
        percent = parse_integer(word[:-1], problem)
        if not 0 <= percent <= 100:
            raise ConfigError(problem if percent < 0 else "percentage argument must be less or equal to 100")
        return -percent

    def show(self, value: int) -> str:
        return f"{-value}%" if value < 0 else str(value)


class Text(Directive[str]):
    syntax = "text"

    def __init__(
        self,
        default: str,
        summary: str,
        traits: Trait = Trait.NONE,
        *,
        alias: str = "",
        check: Callable[[str, str], None] | None = None,
    ) -> None:
        """`check(name, value)` raises ConfigError for a value that it refuses."""
        super().__init__(default, summary, traits, alias=alias)
        self._check = check

    def parse_word(self, word: str) -> str:
        if "\0" in word and Trait.SECRET not in self.traits:
            raise ConfigError("argument must not contain a NUL byte")
        if self._check is not None:
            self._check(self.name, word)
        return word


class Choice(Directive[str]):
    """One of a few words, held in lower case."""

    def __init__(self, default: str, choices: str, summary: str, traits: Trait = Trait.NONE) -> None:
        super().__init__(default, summary, traits)
        self.choices = choices.split()
        self.syntax = ", ".join(self.choices)

    def parse_word(self, word: str) -> str:
        if word.lower() not in self.choices:
            raise ConfigError(f"argument(s) must be one of the following: {self.syntax}")
        return word.lower()


def parse_switch(word: str) -> bool:
    if word.lower() not in ("yes", "no"):
        raise ConfigError("argument must be 'yes' or 'no'")
    return word.lower() == "yes"


def parse_integer(word: str, problem: str) -> int:
    if not _INTEGER.fullmatch(word):
        raise ConfigError(problem)
    return int(word)


def parse_size(word: str, problem: str) -> int:
    """Read `100`, `1k` (1,000 bytes), `1kb` (1,024 bytes) and their kin."""
    match = _MEMORY.fullmatch(word)
    if match is None:
        raise ConfigError(problem)
    return int(match[1]) * _UNIT_BYTES[match[2].lower()]


def format_size(size_bytes: int) -> str:
    """A size in the largest unit that loses nothing."""
    for unit in ("gb", "mb", "kb"):
        if size_bytes and size_bytes % _UNIT_BYTES[unit] == 0:
            return f"{size_bytes // _UNIT_BYTES[unit]}{unit}"
    return str(size_bytes)
