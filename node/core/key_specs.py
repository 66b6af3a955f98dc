"""Where a command's keys stand among its arguments, and what it does to them.

`access` holds Redis's key flags, such as "RW insert" or "RO access". Left empty it is "RW access update"
for a write command and "RO access" for any other. Join declarations with `+`.
"""

from collections.abc import Callable
from typing import Final, TypeAlias

from slotwise_kit.resp.numbers import parse_int


class KeySpec:
    def __init__(
        self,
        access: str,
        start: int,
        *,
        keyword: bytes = b"",
        last: int = 0,
        step: int = 1,
        share: int = 0,
        counted: bool = False,
        finder: Callable[[list[bytes]], list[int]] | None = None,
        access_for: Callable[[list[bytes]], str] | None = None,
    ) -> None:
        self.access = access
        self.start = start  # The first key, or where the search for `keyword` begins; negative from the end.
        self.keyword = keyword
        self.last = last  # The last key: after the first by so many, or negative from the end.
        self.step = step
        self.share = share  # If set, the keys are only the first 1/share of the remaining arguments.
        self.counted = counted  # `start` holds the number of keys, which follow it.
        self.finder = finder
        self.access_for = access_for

    def access_in(self, args: list[bytes]) -> str:
        return self.access if self.access_for is None else self.access_for(args)

    def positions(self, args: list[bytes]) -> list[int]:
        """None at all if the arguments are malformed: the handler will say what is wrong."""
        if self.finder is not None:
            return self.finder(args)
        first = self._after_keyword(args) if self.keyword else self.start
        if not 0 < first < len(args):
            return []
        if self.counted:
            count = parse_int(args[first]) or 0
            first += 1
            last = first + count - 1
        elif self.last >= 0:
            last = first + self.last
        elif self.share:
            last = first + (len(args) - first) // self.share - 1
        else:
            last = len(args) + self.last
        return list(range(first, last + 1, self.step)) if last < len(args) else []

    def _after_keyword(self, args: list[bytes]) -> int:
        places = range(self.start, len(args)) if self.start > 0 else range(len(args) + self.start, 0, -1)
        for place in places:
            if len(args[place]) == len(self.keyword) and args[place].upper() == self.keyword:
                return place + 1
        return 0


Keys: TypeAlias = tuple[KeySpec, ...]


def key_at(index: int, access: str = "") -> Keys:
    return (KeySpec(access, index),)


def key_used_variously(index: int, access_for: Callable[[list[bytes]], str]) -> Keys:
    """A key that is read, written or both, as `access_for` finds from the options."""
    return (KeySpec("RW access update variable_flags", index, access_for=access_for),)


def key_range(first: int, access: str = "", *, last: int = -1, step: int = 1) -> Keys:
    """Keys from position `first` to position `last`, which counts from the end if negative."""
    return (KeySpec(access, first, last=last if last < 0 else last - first, step=step),)


def counted_keys(index: int, access: str = "") -> Keys:
    """A number at `index`, and then that many keys."""
    return (KeySpec(access, index, counted=True),)


def keys_after(keyword: bytes, start: int, access: str = "", *, last: int = 0, share: int = 0) -> Keys:
    """Keys after an upper-case keyword that is searched for from `start`."""
    return (KeySpec(access, start, keyword=keyword, last=last, share=share),)


def found_keys(finder: Callable[[list[bytes]], list[int]], access: str = "") -> Keys:
    """Keys whose positions only the command's own syntax can tell."""
    return (KeySpec(access, 0, finder=finder),)


NO_KEYS: Final[Keys] = ()
FIRST_KEY: Final = key_at(1)
ALL_KEYS: Final = key_range(1)
