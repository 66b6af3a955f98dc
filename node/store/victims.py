"""Which keys an eviction policy gives up.

Redis draws a few keys at random for each one that it evicts. Random draws are dear here, so a cursor
walks the keys in batches instead, and the worst of each batch go: one in every `maxmemory-samples`.
The larger batch also makes it less likely that a key in use is taken for want of a worse one.
"""

import math
from operator import itemgetter
from random import random
from typing import Final, TypeAlias

from node.store.keyspace import Database, Keyspace

_VICTIMS_PER_BATCH: Final = 32
_MAX_SAMPLES: Final = 64

# A key's worth, the key, and the stamp or deadline that it was judged by. If that changes, it is spared.
_Candidate: TypeAlias = tuple[float, Database, bytes, int | None]


class Victims:
    """The keys that one policy gives up, worst first."""

    def __init__(self, keyspace: Keyspace, policy: str, samples: int) -> None:
        self._keyspace = keyspace
        scope, _, self._measure = policy.partition("-")
        self._is_volatile = scope == "volatile"
        self._samples = min(samples, _MAX_SAMPLES)
        self._cursors: dict[int, int] = {}
        self._chosen: list[_Candidate] = []
        self._quota_bytes = 0

    def note_freed(self, size_bytes: int) -> None:
        """A batch gives up only its share of bytes, or large cold keys would take small hot ones along."""
        self._quota_bytes -= size_bytes
        if self._quota_bytes <= 0:
            self._chosen = []

    def next(self) -> tuple[Database, bytes] | None:
        """None when the policy has nothing left to give."""
        while self._chosen or self._choose():
            _, db, key, mark = self._chosen.pop()
            exists = (db._deadlines.get(key) if self._is_volatile else db.lookup_raw(key)) is not None
            if exists and not db.is_hidden(key) and self._mark(db, key) == mark:
                return db, key
        return None

    def _choose(self) -> bool:
        """Judge a batch to which each database adds in proportion to its size."""
        sizes = [
            db.deadline_count() if self._is_volatile else db.key_count() for db in self._keyspace.databases
        ]
        total = sum(sizes)
        batch: list[_Candidate] = []
        for db, size in zip(self._keyspace.databases, sizes, strict=True):
            if size:
                wanted = math.ceil(_VICTIMS_PER_BATCH * self._samples * size / total)
                batch += self._judge(db, self._walk(db, min(wanted, size)))
        batch.sort(key=itemgetter(0), reverse=True)
        self._chosen = batch[-max(len(batch) // self._samples, 1) :]
        mean_bytes = self._keyspace.memory() // max(self._keyspace.key_count(), 1)
        self._quota_bytes = len(self._chosen) * mean_bytes
        return bool(batch)

    def _walk(self, db: Database, wanted: int) -> set[bytes]:
        scan = db.scan_expiring if self._is_volatile else db.scan
        cursor = self._cursors.get(db.index, 0)
        keys: set[bytes] = set()
        while len(keys) < wanted:
            cursor, found = scan(cursor, wanted)
            keys.update(found)
        self._cursors[db.index] = cursor
        return keys

    def _mark(self, db: Database, key: bytes) -> int | None:
        return db._deadlines.get(key) if self._measure == "ttl" else db._stamps.get(key)

    def _judge(self, db: Database, keys: set[bytes]) -> list[_Candidate]:
        return [(self._worth(mark := self._mark(db, key)), db, key, mark) for key in keys]

    def _worth(self, mark: int | None) -> float:
        if self._measure == "random":
            return random()
        if self._measure == "lfu":
            return self._keyspace.recorded_usage().frequency(mark, self._keyspace.now_ms)
        return mark or 0  # A key with no stamp has not been used since stamps began.
