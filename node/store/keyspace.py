"""The databases, and all the bookkeeping that follows a change to a key.

Handlers change keys only through `put`, `changed`, `delete` and `set_deadline`. Those count the change,
spoil WATCHes, invalidate client caches, wake blocked clients, account for memory and remove emptied keys.
"""

from collections.abc import Callable
from typing import Final, TypeVar

from node.store import events
from node.store.garbage import Garbage
from node.store.key_index import KeyIndex
from node.store.strings import StringBuffer
from node.store.table import ENTRY_BYTES, Table
from node.store.usage import Usage
from node.store.value import Stored, Value, WrongTypeError, bytes_memory
from node.store.watches import Watch, review_watches, spoil_watches

T = TypeVar("T", bound=Value)

NEVER: Final = -1  # As a deadline: the key does not expire.
KEEP: Final = -2  # As a deadline for `put`: the key keeps the one it has.

_NUMBER_ENTRY_BYTES: Final = ENTRY_BYTES + 32  # A deadline or a usage stamp.
_MAX_RANDOM_TRIES: Final = 100


class Keyspace:
    """All databases. `slot_of` is given in a cluster, where keys are kept by slot."""

    def __init__(self, database_count: int, slot_of: Callable[[bytes], int] | None = None) -> None:
        self.slot_of = slot_of
        self.now_ms = 0  # Stands still during a command, transaction or script.
        self.dirty = 0  # Changes ever made.
        self.hits = 0
        self.misses = 0
        self.expired_keys = 0
        self.garbage = Garbage()
        # Keys that changed while a client was blocked on them, in order.
        self.ready: dict[tuple[int, bytes], None] = {}

        # A replica, or a primary whose writes are paused, hides expired keys but leaves them in place.
        self.keeps_expired = False
        # While replaying a primary's stream or a file, deletions come from there and nothing expires.
        self.replaying = False

        self.usage: Usage | None = None
        self.records_use = True  # Off during the commands of a CLIENT NO-TOUCH client.
        self.event_mask = 0
        self.on_event: Callable[[int, bytes, bytes], None] | None = None  # Database, event, key.
        self.on_dropped: Callable[[int, bytes], None] | None = None  # A key expired or was evicted.
        # For client-side caching: the key, and whether it was a command that changed it.
        self.on_touched: Callable[[bytes, bool], None] | None = None
        self.on_flushed: Callable[[], None] | None = None  # Likewise, for all keys at once.
        self.databases: list[Database] = []
        self.databases.extend([Database(self, index) for index in range(database_count)])

    def key_count(self) -> int:
        return sum(db.keys.size for db in self.databases)

    def memory(self) -> int:
        """An estimate of the resident bytes that the data takes."""
        total = 0
        for db in self.databases:
            total += db.memory()
        return total

    def blank(self) -> "Keyspace":
        """An empty keyspace of the same shape, to load into before `adopt`."""
        return Keyspace(len(self.databases), self.slot_of)

    def adopt(self, loaded: "Keyspace") -> None:
        """Replace all data with that of `loaded`, which is of no use afterwards."""
        for db, source in zip(self.databases, loaded.databases, strict=True):
            db.swap(source)
            source.hand_to(self.garbage)
        loaded.databases = []
        if self.on_flushed is not None:
            self.on_flushed()

    def set_usage(self, usage: Usage | None) -> None:
        """Start recording use afresh, or stop."""
        self.usage = usage
        for db in self.databases:
            self.garbage.pending.append(db.stamps)
            db.stamps = Table()

    def recorded_usage(self) -> Usage:
        """The record of use. If there is none, one of idle times begins now."""
        if self.usage is None:
            self.usage = Usage(self.now_ms, by_frequency=False)
        return self.usage


class Database:
    def __init__(self, keyspace: Keyspace, index: int) -> None:
        self.keyspace = keyspace
        self.index = index
        self.keys = KeyIndex(keyspace.slot_of)
        self.deadlines: Table[int] = Table()  # In Unix milliseconds.
        self.stamps: Table[int] = Table()  # See Usage.
        self.data_bytes = 0
        self.expiry_cursor = 0
        self.average_ttl_ms = 0
        self.watches: dict[bytes, set[Watch]] = {}
        self.waiters: dict[bytes, dict[int, None]] = {}  # IDs of blocked clients, in order of arrival.

    # Looking up. Each of these treats an expired key as missing.

    def read(self, key: bytes) -> Stored | None:
        """Look up a key for a command that reads it."""
        value = self.inspect(key)
        if value is not None and self.keyspace.usage is not None:
            self._record_use(key)
        return value

    def inspect(self, key: bytes) -> Stored | None:
        """`read` for a command that only asks about the key, such as TYPE, which is no use of it."""
        value = self.peek(key)
        if value is None:
            self.keyspace.misses += 1
            self.notify(events.KEY_MISS, b"keymiss", key)
        else:
            self.keyspace.hits += 1
        return value

    def find(self, key: bytes) -> Stored | None:
        """Look up a key for a command that may change it."""
        value = self.keys.get(key)
        if value is None:
            return None
        if self.deadlines.size and self.is_expired(key):
            self.expire(key)
            return None
        if self.keyspace.usage is not None:
            self._record_use(key)
        return value

    def peek(self, key: bytes) -> Stored | None:
        """Look up a key without counting that as a use, hit or miss."""
        value = self.keys.get(key)
        if value is not None and self.deadlines.size and self.is_expired(key):
            if not self.keyspace.keeps_expired:
                self.expire(key)
            return None
        return value

    def read_as(self, key: bytes, kind: type[T]) -> T | None:
        """`read`, raising WrongTypeError for a value of another type."""
        return _expect(self.read(key), kind)

    def find_as(self, key: bytes, kind: type[T]) -> T | None:
        """`find`, raising WrongTypeError for a value of another type."""
        return _expect(self.find(key), kind)

    def obtain(self, key: bytes, kind: type[T]) -> T:
        """`find_as`, creating an empty value if there is none. `changed` must follow, without fail."""
        value = _expect(self.find(key), kind)
        if value is None:
            value = kind()
            self._added(key, value)
            self.keys.put(key, value)
        return value

    def obtain_buffer(self, key: bytes) -> StringBuffer:
        """`obtain` for a string that is to be edited in place."""
        value = self.find(key)
        if not isinstance(value, bytes):
            return self.obtain(key, StringBuffer)
        buffer = StringBuffer(value)
        self.keys.put(key, buffer)
        self.data_bytes += _account(buffer) - _accounted(value)
        return buffer

    def random_key(self) -> bytes | None:
        tries = 0
        while self.keys.size:
            key = self.keys.random_key()
            tries += 1
            # Where expired keys stay in place, there may be nothing else to find.
            if self.peek(key) is not None or (self.keyspace.keeps_expired and tries >= _MAX_RANDOM_TRIES):
                return key
        return None

    def deadline(self, key: bytes) -> int:
        found = self.deadlines.get(key)
        return NEVER if found is None else found

    def is_expired(self, key: bytes) -> bool:
        deadline = self.deadlines.get(key)
        return deadline is not None and deadline < self.keyspace.now_ms and not self.keyspace.replaying

    def memory(self) -> int:
        return self.data_bytes + (self.deadlines.size + self.stamps.size) * _NUMBER_ENTRY_BYTES

    def memory_of(self, key: bytes) -> int | None:
        """A key's share of `memory`, or None if there is no such key."""
        value = self.peek(key)
        if value is None:
            return None
        numbers = (key in self.deadlines) + (key in self.stamps)
        return _key_memory(key) + _accounted(value) + numbers * _NUMBER_ENTRY_BYTES

    # Changing.

    def put(self, key: bytes, value: Stored, expires_at_ms: int = NEVER) -> None:
        """Store a value in place of any other. The caller sends the event, with `notify`."""
        if self.deadlines.size and self.is_expired(key):
            self.expire(key)
        old = self.keys.put(key, value)
        if old is None:
            self._added(key, value)
        else:
            self.data_bytes -= _accounted(old)
            self.data_bytes += _account(value)
            if old is not value:
                self.keyspace.garbage.discard(old)
            if self.keyspace.usage is not None:
                self._record_use(key)
        if expires_at_ms >= 0:
            self.deadlines.put(key, expires_at_ms)
        elif expires_at_ms == NEVER and self.deadlines.size:
            self.deadlines.pop(key)
        self.keyspace.dirty += 1
        self._touched(key)

    def changed(self, key: bytes, value: Value, event: bytes, count: int = 1) -> None:
        """Report `count` changes made in place, and send `event` unless it is empty."""
        self.reaccount(value)
        self.keyspace.dirty += count
        if self.keyspace.event_mask and event:
            self.notify(events.CLASS_OF_TYPE[value.type_name()], event, key)
        if value.is_empty():
            self._remove(key)
            self.notify(events.GENERIC, b"del", key)
        self._touched(key)

    def reaccount(self, value: Value) -> None:
        """Take note of a value's new size, and of nothing else."""
        before = value.accounted_bytes
        self.data_bytes += _account(value) - before

    def delete(self, key: bytes) -> bool:
        """Remove a key and send `del`. Return whether it existed."""
        value = self.take(key)
        if value is None:
            return False
        self.keyspace.garbage.discard(value)
        self.notify(events.GENERIC, b"del", key)
        return True

    def take(self, key: bytes) -> Stored | None:
        """Remove a key with no event, and return its value for use elsewhere."""
        value = self.find(key)
        if value is not None:
            self._remove(key)
            self.keyspace.dirty += 1
            self._touched(key)
        return value

    def set_deadline(self, key: bytes, expires_at_ms: int) -> None:
        """Give an existing key a deadline, or NEVER, and send `expire` or `persist`."""
        if expires_at_ms == NEVER:
            self.deadlines.pop(key)
        else:
            self.deadlines.put(key, expires_at_ms)
        self.keyspace.dirty += 1
        self._touched(key)
        self.notify(events.GENERIC, b"persist" if expires_at_ms == NEVER else b"expire", key)

    def expire(self, key: bytes) -> None:
        self.keyspace.expired_keys += 1
        self.drop(key, events.EXPIRED, b"expired")

    def drop(self, key: bytes, event_class: int, event: bytes) -> None:
        """Remove an existing key on the node's own decision. The write stream gets a DEL for it."""
        self.keyspace.garbage.discard(self._remove(key))
        if self.keyspace.on_dropped is not None:
            self.keyspace.on_dropped(self.index, key)
        self.notify(event_class, event, key)
        self._touched(key, False)

    def load(self, key: bytes, value: Stored, expires_at_ms: int) -> bool:
        """Add a key from a snapshot, telling no one. Return False if it replaced one."""
        old = self.keys.put(key, value)
        self.data_bytes += _account(value) + (_key_memory(key) if old is None else -_accounted(old))
        if expires_at_ms >= 0:
            self.deadlines.put(key, expires_at_ms)
        return old is None

    def flush(self, lazily: bool) -> None:
        """Remove every key."""
        self.keyspace.dirty += self.keys.size
        dropped = Database(self.keyspace, self.index)
        self.swap(dropped)
        if lazily:
            dropped.hand_to(self.keyspace.garbage)

    def swap(self, other: "Database") -> None:
        """Exchange the data. Clients that watch or wait stay with the database's number."""
        self.keys, other.keys = other.keys, self.keys
        self.deadlines, other.deadlines = other.deadlines, self.deadlines
        self.stamps, other.stamps = other.stamps, self.stamps
        self.data_bytes, other.data_bytes = other.data_bytes, self.data_bytes
        self.average_ttl_ms, other.average_ttl_ms = other.average_ttl_ms, self.average_ttl_ms
        self._replaced(other)
        other._replaced(self)

    def hand_to(self, garbage: Garbage) -> None:
        if self.keys.size:
            garbage.pending += [self.deadlines, self.stamps]
            garbage.discard_keys(self.keys)

    def notify(self, event_class: int, event: bytes, key: bytes) -> None:
        keyspace = self.keyspace
        if keyspace.event_mask & event_class and keyspace.on_event is not None:
            keyspace.on_event(self.index, event, key)

    def wake(self, key: bytes) -> None:
        """Have the clients that are blocked on a key try again, once the running command has ended."""
        if key in self.waiters:
            self.keyspace.ready[self.index, key] = None

    def _added(self, key: bytes, value: Stored) -> None:
        self.data_bytes += _key_memory(key) + _account(value)
        usage = self.keyspace.usage
        if usage is not None:
            self.stamps.put(key, usage.for_new_key(self.keyspace.now_ms))
        self.notify(events.NEW_KEY, b"new", key)

    def _remove(self, key: bytes) -> Stored:
        value = self.keys.pop(key)
        assert value is not None
        self.data_bytes -= _key_memory(key) + _accounted(value)
        if self.deadlines.size:
            self.deadlines.pop(key)
        if self.stamps.size:
            self.stamps.pop(key)
        return value

    def _touched(self, key: bytes, by_command: bool = True) -> None:
        if self.watches and key in self.watches:
            spoil_watches(self, key, self.keys.get(key) is None)
        if self.waiters:
            self.wake(key)
        if self.keyspace.on_touched is not None:
            self.keyspace.on_touched(key, by_command)

    def _replaced(self, previous: "Database") -> None:
        review_watches(self, previous)
        for key in self.waiters:
            self.wake(key)

    def _record_use(self, key: bytes) -> None:
        keyspace = self.keyspace
        usage = keyspace.usage
        if usage is not None and keyspace.records_use:
            stamp = self.stamps.get(key) if usage.by_frequency else None
            self.stamps.put(key, usage.after_use(stamp, keyspace.now_ms))


def _expect(value: Stored | None, kind: type[T]) -> T | None:
    if value is None or type(value) is kind:
        return value
    raise WrongTypeError


def _key_memory(key: bytes) -> int:
    return ENTRY_BYTES + bytes_memory(len(key))


def _account(value: Stored) -> int:
    if isinstance(value, bytes):
        return bytes_memory(len(value))
    value.accounted_bytes = value.memory()
    return value.accounted_bytes


def _accounted(value: Stored) -> int:
    return bytes_memory(len(value)) if isinstance(value, bytes) else value.accounted_bytes
