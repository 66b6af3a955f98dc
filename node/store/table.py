"""A map that never pauses to grow, can be scanned without state, and picks fairly at random."""

from collections.abc import Iterator
from itertools import chain, islice
from random import random
from typing import Final, Generic, TypeVar

from mypy_extensions import i64

from node.store.value import Disposable

V = TypeVar("V")

# Mean entries per bucket at which one more is split off. Larger buckets mean fewer dict headers
# to miss in the CPU's cache; smaller ones make `scan` and `random_key` cheaper.
_SPLIT_LOAD: Final = 256
_MERGE_LOAD: Final = 64
_CURSOR_MASK: Final = (1 << 31) - 1
_BUCKETS_FREED_PER_STEP: Final = 4

# What an entry costs beyond its key and value, averaged over the sizes that a bucket goes through.
ENTRY_BYTES: Final = 42


class Table(Disposable, Generic[V]):
    """Bytes to values, in many small dicts, by linear hashing. None cannot be a value.

    A key's bucket is the low bits of its `_place`. The table grows by splitting one bucket on the next
    bit, and shrinks by merging the last bucket back, so no step moves more than one bucket.
    """

    def __init__(self) -> None:
        self._only: dict[bytes, V] = {}  # The bucket while there is just one. Saves two cache misses.
        self._buckets = [self._only]
        self.size = 0
        self._mask = 0
        self._fullest = 0  # No bucket holds more than this.

    def __len__(self) -> int:
        return self.size

    def __contains__(self, key: bytes) -> bool:
        return key in self._bucket(key)

    def get(self, key: bytes) -> V | None:
        return self._bucket(key).get(key)

    def put(self, key: bytes, value: V) -> V | None:
        """Store a value, and return the one it replaces."""
        bucket = self._bucket(key)
        old = bucket.get(key)
        bucket[key] = value
        if old is None:
            self.size += 1
            if len(bucket) > self._fullest:
                self._fullest = len(bucket)
            if self.size > _SPLIT_LOAD * len(self._buckets):
                self._split()
        return old

    def pop(self, key: bytes) -> V | None:
        bucket = self._bucket(key)
        old = bucket.get(key)
        if old is not None:
            del bucket[key]
            self.size -= 1
            if self.size < _MERGE_LOAD * len(self._buckets) and self._mask:
                self._merge()
        return old

    def reserve(self, count: int) -> None:
        """Split now for this many entries, which is cheap while the table is empty."""
        while count > _SPLIT_LOAD * len(self._buckets):
            self._split()

    def keys(self) -> Iterator[bytes]:
        """The table must not change during the iteration. The same holds for `values` and `items`."""
        return chain.from_iterable(self._buckets)

    def values(self) -> Iterator[V]:
        return chain.from_iterable(map(dict.values, self._buckets))

    def items(self) -> Iterator[tuple[bytes, V]]:
        return chain.from_iterable(map(dict.items, self._buckets))

    def copy(self) -> "Table[V]":
        """A table with the same values, which are not copied."""
        twin: Table[V] = Table()
        twin._buckets = [bucket.copy() for bucket in self._buckets]
        twin._only = {} if self._mask else twin._buckets[0]
        twin.size = self.size
        twin._mask = self._mask
        twin._fullest = self._fullest
        return twin

    def random_key(self) -> bytes:
        """Any key, each as likely as the next. The table must not be empty."""
        assert self.size > 0
        buckets = self._buckets
        # Rejection sampling: draw a position as if all buckets were the fullest, until one holds a key.
        positions = self._fullest if self._mask else self.size
        while True:
            bucket = buckets[int(random() * len(buckets))]
            position = int(random() * positions)
            if 2 * position < len(bucket):
                return next(islice(bucket, position, None))
            if position < len(bucket):  # A dict can only be walked, so start from the nearer end.
                return next(islice(reversed(bucket), len(bucket) - 1 - position, None))

    def scan(self, cursor: int, count: int) -> tuple[int, list[bytes]]:
        """Return the next cursor, 0 at the end, and about `count` keys.

        Read a key's `_place` backwards, lowest bit first, as a binary fraction: each key is then a fixed
        point between 0 and 1. A bucket holds the keys whose lowest bits agree, which is one interval of
        that line; a split halves an interval and a merge joins two. The cursor is a point on the same
        line, and all keys before it have been returned. So a key that stays is returned exactly once,
        however the table changes between calls. This is the reversed cursor of Redis's dictScan, except
        that a bucket here is far larger than `count`. A step therefore looks at more bits than the bucket
        does (`mask` against `whole`), and takes just the part of the bucket that starts at the cursor.
        """
        cursor &= _CURSOR_MASK
        found: list[bytes] = []
        while True:
            # A bucket that has yet to be split in this round is chosen by one bit fewer.
            split = (cursor & self._mask) | ((self._mask + 1) >> 1) < len(self._buckets)
            whole = self._mask if split else self._mask >> 1
            bucket = self._buckets[cursor & whole]
            mask = whole | ((1 << cursor.bit_length()) - 1)
            while len(bucket) * (whole + 1) > count * (mask + 1):
                mask = mask * 2 + 1
            if mask == whole:
                found.extend(bucket)
            else:
                found.extend([key for key in bucket if _place(key) & mask == cursor])
            cursor = _advance(cursor, mask)
            if cursor == 0 or len(found) >= count:
                return cursor, found

    def take_values(self) -> list[V] | None:
        """`dismantle` for values that need dismantling too: remove and return some, or None at the end."""
        return list(self._buckets.pop().values()) if self._buckets else None

    def dismantle(self) -> bool:
        del self._buckets[-_BUCKETS_FREED_PER_STEP:]
        return not self._buckets

    def _bucket(self, key: bytes) -> dict[bytes, V]:
        if self._mask == 0:
            return self._only
        buckets = self._buckets
        index = _place(key) & self._mask
        return buckets[index if index < len(buckets) else index & (self._mask >> 1)]

    def _split(self) -> None:
        new_index = len(self._buckets)
        if new_index > self._mask:
            self._mask = self._mask * 2 + 1
        bit = (self._mask + 1) >> 1
        staying: dict[bytes, V] = {}
        leaving: dict[bytes, V] = {}
        for key, value in self._buckets[new_index - bit].items():
            (leaving if _place(key) & bit else staying)[key] = value
        self._buckets[new_index - bit] = staying
        self._buckets.append(leaving)
        self._only = {}

    def _merge(self) -> None:
        last = self._buckets.pop()
        bit = (self._mask + 1) >> 1
        index = len(self._buckets) - bit
        merged = {**self._buckets[index], **last}  # A new dict, since an old one never shrinks.
        self._buckets[index] = merged
        self._fullest = max(self._fullest, len(merged))
        if index == 0:
            self._mask >>= 1
        if self._mask == 0:
            self._only = merged


def _place(key: bytes) -> int:
    """The hash's upper half. Each dict uses the lower, in which a bucket's keys must still differ."""
    whole: i64 = hash(key)
    return int(whole >> 32)


def _advance(cursor: int, mask: int) -> int:
    """Add one to the bits under `mask`, carrying from the highest towards the lowest."""
    bit = (mask + 1) >> 1
    while cursor & bit:
        cursor ^= bit
        bit >>= 1
    return cursor | bit
