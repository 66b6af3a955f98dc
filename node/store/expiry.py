"""Active expiry: finds the expired keys that no command asks for."""

from collections.abc import Callable
from time import monotonic
from typing import Final

from node.store.keyspace import Database, Keyspace

_KEYS_PER_STEP: Final = 256
# Below this share of expired keys in a step, searching on costs more than it frees.
_WORTHWHILE_SHARE: Final = 0.05


class ExpirySweep:
    """Walks the deadlines of each database in turn, going on where it last stopped."""

    def __init__(self, keyspace: Keyspace) -> None:
        self._keyspace = keyspace
        self._next_index = 0
        self._cursors = [0] * len(keyspace.databases)
        self.enabled = True

    def run(self, budget_s: float, after_each: Callable[[], None]) -> bool:
        """Remove expired keys for about this long. Return whether many are left."""
        databases = self._keyspace.databases
        stop_at = monotonic() + budget_s
        for _ in databases:
            db = databases[self._next_index]
            self._next_index = (self._next_index + 1) % len(databases)
            while db.deadline_count() and self._step(db, after_each):
                if monotonic() > stop_at:
                    return True
            if not db.deadline_count():
                db.average_ttl_ms = 0
        return False

    def _step(self, db: Database, after_each: Callable[[], None]) -> bool:
        now_ms = self._keyspace.now_ms
        self._cursors[db.index], keys = db.scan_expiring(self._cursors[db.index], _KEYS_PER_STEP)
        expired = 0
        total_ttl_ms = 0
        for key in keys:
            ttl_ms = db.deadline(key) - now_ms
            if ttl_ms < 0:
                db.expire(key)
                after_each()
                expired += 1
            else:
                total_ttl_ms += ttl_ms
        if expired < len(keys):
            sample_ms = total_ttl_ms // (len(keys) - expired)
            db.average_ttl_ms = (db.average_ttl_ms * 7 + sample_ms) // 8 if db.average_ttl_ms else sample_ms
        return expired >= len(keys) * _WORTHWHILE_SHARE
