"""Where a command's keys stand among its arguments, and what it does to them.

`access` holds the flags below. Left at 0 it is RW | ACCESS | UPDATE for a write command, and RO | ACCESS
for any other. Join declarations with `+`.
"""

from collections.abc import Callable
from typing import Final, TypeAlias

from slotwise_kit.resp.numbers import parse_int

# Redis's key flags, in the order in which COMMAND lists them. A key has one of the first four.
RO: Final = 1 << 0  # Read only.
RW: Final = 1 << 1  # Read and changed.
OW: Final = 1 << 2  # Overwritten, whatever it held.
RM: Final = 1 << 3  # Removed.
ACCESS: Final = 1 << 4  # Its data is returned or copied, so the user must be allowed to read it.
UPDATE: Final = 1 << 5
INSERT: Final = 1 << 6
DELETE: Final = 1 << 7
NOT_KEY: Final = 1 << 8  # Routed like a key, as a shard channel is.
INCOMPLETE: Final = 1 << 9  # A client that follows this spec may miss some keys.
VARIABLE_FLAGS: Final = 1 << 10

KEY_FLAG_NAMES: Final = (
    *("RO", "RW", "OW", "RM", "access", "update", "insert", "delete"),
    *("not_key", "incomplete", "variable_flags"),
)


class KeySpec:
    def __init__(
        self,
        access: int,
        start: int,
        *,
        keyword: bytes = b"",
        last: int = 0,
        step: int = 1,
        share: int = 0,
        counted: bool = False,
        finder: Callable[[list[bytes]], list[int]] | None = None,
        access_for: Callable[[list[bytes]], int] | None = None,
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

    def access_in(self, args: list[bytes]) -> int:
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


def key_at(index: int, access: int = 0) -> Keys:
    return (KeySpec(access, index),)


def key_used_variously(index: int, access_for: Callable[[list[bytes]], int]) -> Keys:
    """A key that is read, written or both, as `access_for` finds from the options."""
    return (KeySpec(RW | ACCESS | UPDATE | VARIABLE_FLAGS, index, access_for=access_for),)


def key_range(first: int, access: int = 0, *, last: int = -1, step: int = 1) -> Keys:
    """Keys from position `first` to position `last`, which counts from the end if negative."""
    return (KeySpec(access, first, last=last if last < 0 else last - first, step=step),)


def counted_keys(index: int, access: int = 0) -> Keys:
    """A number at `index`, and then that many keys."""
    return (KeySpec(access, index, counted=True),)


def keys_after(keyword: bytes, start: int, access: int = 0, *, last: int = 0, share: int = 0) -> Keys:
    """Keys after an upper-case keyword that is searched for from `start`."""
    return (KeySpec(access, start, keyword=keyword, last=last, share=share),)


def found_keys(finder: Callable[[list[bytes]], list[int]], access: int = 0) -> Keys:
    """Keys whose positions only the command's own syntax can tell."""
    return (KeySpec(access, 0, finder=finder),)


NO_KEYS: Final[Keys] = ()
FIRST_KEY: Final = key_at(1)
ALL_KEYS: Final = key_range(1)
