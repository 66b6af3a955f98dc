"""The databases, and all the bookkeeping that follows a change to a key.

Handlers change keys only through `put`, `changed`, `delete` and `set_deadline`. Those count the change,
send its event, spoil WATCHes, invalidate client caches, wake blocked clients, account for memory and
remove emptied keys. Redis has this in db.c.

How keys are kept is private to this package. A string comes back equal to what was stored, but need not
be the same object. A `Value` is lent for one command, and `changed` must follow any edit of it.

While a slot moves in or out, its keys are hidden. Routing keeps clients from naming them. Counts, walks,
events, expiry and eviction pass them over, and only the move's own writes reach them.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Final, TypeVar

from node.store import events
from node.store.garbage import Garbage
from node.store.key_index import KeyIndex
from node.store.strings import StringBuffer
from node.store.table import ENTRY_BYTES, Table
from node.store.usage import Usage
from node.store.value import Stored, Value, WrongTypeError, bytes_memory
from node.store.watches import Watch, review_watches, spoil_watches
from slotwise_kit.cluster.slots import SLOT_COUNT

T = TypeVar("T", bound=Value)

NEVER: Final = -1  # As a deadline: the key does not expire.
KEEP: Final = -2  # As a deadline for `put`: the key keeps the one it has.
NO_EVENT: Final = b""  # As an event: none is sent.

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
        self.event_class_of: Callable[[Stored], int] = lambda _: 0  # From the record of the value's type.
        self.on_event: Callable[[int, bytes, bytes], None] = lambda index, event, key: None
        self.on_dropped: Callable[[int, bytes], None] | None = None  # A key expired or was evicted.
        # For client-side caching: the key, and whether it was a command that changed it.
        self.on_touched: Callable[[bytes, bool], None] | None = None
        self.on_flushed: Callable[[], None] = lambda: None  # Likewise, for all keys at once.
        self.on_slots_left: Callable[[bytes], None] = lambda slots: None  # Likewise, with 1 for each slot.
        self.databases: list[Database] = []
        self.databases.extend([Database(self, index) for index in range(database_count)])

    def key_count(self) -> int:
        return sum(db.key_count() for db in self.databases)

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
        """Replace all data with that of `loaded`, which must not be used afterwards."""
        for db, source in zip(self.databases, loaded.databases, strict=True):
            db.swap(source)
        self.discard(loaded)
        self.on_flushed()

    def discard(self, other: "Keyspace") -> None:
        """Free another keyspace in steps. Left alone, its reference cycles would keep it for ever."""
        for db in other.databases:
            db._hand_to(self.garbage)
        other.databases = []

    def set_usage(self, usage: Usage | None) -> None:
        """Forget how keys have been used, and record it with `usage` from now on, or not at all."""
        self.usage = usage
        for db in self.databases:
            self.garbage.pending.append(db._stamps)
            db._stamps = Table()

    def recorded_usage(self) -> Usage:
        """`usage`, after starting to record idle times if nothing was being recorded."""
        if self.usage is None:
            self.usage = Usage(self.now_ms, by_frequency=False)
        return self.usage


class Database:
    """One numbered database. An expired key stays in it until a look-up or the sweep removes it."""

    def __init__(self, keyspace: Keyspace, index: int) -> None:
        self.keyspace = keyspace
        self.index = index
        is_by_slot = keyspace.slot_of is not None
        self._keys: KeyIndex[Stored] = KeyIndex(keyspace.slot_of)
        # In Unix milliseconds.
        self._deadlines: KeyIndex[int] = KeyIndex(self._keys.slot if is_by_slot else None)
        self._stamps: Table[int] = Table()  # See Usage.
        self._data_bytes = 0
        self._slot_bytes = [0] * SLOT_COUNT if is_by_slot else []  # Each slot's share of that.
        self._hidden = b""
        self.generation = 0  # Grows whenever all the data is flushed or replaced.
        self.average_ttl_ms = 0
        self.watches: dict[bytes, set[Watch]] = {}
        self.waiters: dict[bytes, dict[int, None]] = {}  # IDs of blocked clients, in order of arrival.

    # Looking up. These treat an expired key as missing, and remove it if this node may.

    def lookup_read(self, key: bytes) -> Stored | None:
        """Redis's lookupKeyRead: counts a hit or miss, and marks the key as used for LRU and LFU."""
        value = self.lookup_no_touch(key)
        if value is not None and self.keyspace.usage is not None:
            self._record_use(key)
        return value

    def lookup_no_touch(self, key: bytes) -> Stored | None:
        """Counts a hit or miss, but leaves LRU and LFU alone, as TYPE and TTL must (LOOKUP_NOTOUCH)."""
        value = self.lookup_no_stats(key)
        if value is None:
            self.keyspace.misses += 1
            self.notify(events.KEY_MISS, b"keymiss", key)
        else:
            self.keyspace.hits += 1
        return value

    def lookup_write(self, key: bytes) -> Stored | None:
        """Redis's lookupKeyWrite: marks the key as used, but counts no hit or miss."""
        value = self._keys.get(key)
        if value is None:
            return None
        if self._deadlines.size and self.is_expired(key):
            self.expire(key)
            return None
        if self.keyspace.usage is not None:
            self._record_use(key)
        return value

    def lookup_no_stats(self, key: bytes) -> Stored | None:
        """Neither counts a hit or miss nor marks the key as used."""
        value = self._keys.get(key)
        if value is not None and self._deadlines.size and self.is_expired(key):
            if not self.keyspace.keeps_expired:
                self.expire(key)
            return None
        return value

    def lookup_read_as(self, key: bytes, kind: type[T]) -> T | None:
        """`lookup_read`, raising WrongTypeError for a value of another type."""
        return _expect(self.lookup_read(key), kind)

    def lookup_write_as(self, key: bytes, kind: type[T]) -> T | None:
        """`lookup_write`, raising WrongTypeError for a value of another type."""
        return _expect(self.lookup_write(key), kind)

    def lookup_or_create(self, key: bytes, kind: type[T]) -> T:
        """`lookup_write_as`, creating an empty value if there is none. `changed` must always follow."""
        value = _expect(self.lookup_write(key), kind)
        if value is None:
            value = kind()
            self._added(key, value)
            self._keys.put(key, value)
        return value

    def lookup_or_create_buffer(self, key: bytes) -> StringBuffer:
        """`lookup_or_create` for a string that is to be edited in place."""
        value = self.lookup_write(key)
        if not isinstance(value, bytes):
            return self.lookup_or_create(key, StringBuffer)
        buffer = StringBuffer(value)
        self._keys.put(key, buffer)
        self._count_bytes(key, _account(buffer) - _accounted(value))
        return buffer

    def random_key(self) -> bytes | None:
        tries = 0
        while self.key_count():
            key = self._keys.random_key()
            tries += 1
            # Where expired keys stay in place, there may be nothing else to find.
            if self.lookup_no_stats(key) is not None or (
                self.keyspace.keeps_expired and tries >= _MAX_RANDOM_TRIES
            ):
                return key
        return None

    def memory_of(self, key: bytes) -> int | None:
        """A key's share of `memory`, or None if there is no such key."""
        value = self.lookup_no_stats(key)
        if value is None:
            return None
        numbers = (self._deadlines.get(key) is not None) + (key in self._stamps)
        return _key_memory(key) + _accounted(value) + numbers * _NUMBER_ENTRY_BYTES

    # Asking. These have no side effects, and all but `is_live` include expired keys that are still stored.

    def lookup_raw(self, key: bytes) -> Stored | None:
        return self._keys.get(key)

    def is_live(self, key: bytes) -> bool:
        return self._keys.get(key) is not None and not self.is_expired(key)

    def key_count(self) -> int:
        return self._keys.size - self._keys.hidden_size

    def deadline_count(self) -> int:
        return self._deadlines.size - self._deadlines.hidden_size

    def all_keys(self) -> Iterator[bytes]:
        """The database must not change during the iteration. The same holds for `items`."""
        return self._keys.keys()

    def items(self, hidden_too: bool = False) -> Iterator[tuple[bytes, Stored]]:
        return self._keys.items(hidden_too)

    def scan(self, cursor: int, count: int) -> tuple[int, list[bytes]]:
        """The next cursor, 0 at the end, and about `count` keys. A key that stays is never missed."""
        return self._keys.scan(cursor, count)

    def scan_expiring(self, cursor: int, count: int) -> tuple[int, list[bytes]]:
        """`scan` over the keys that have a deadline."""
        return self._deadlines.scan(cursor, count)

    def overdue_keys(self) -> list[bytes]:
        return [key for key, deadline_ms in self._deadlines.items() if deadline_ms < self.keyspace.now_ms]

    def deadline(self, key: bytes) -> int:
        found = self._deadlines.get(key)
        return NEVER if found is None else found

    def is_expired(self, key: bytes) -> bool:
        deadline = self._deadlines.get(key)
        return deadline is not None and deadline < self.keyspace.now_ms and not self.keyspace.replaying

    def memory(self) -> int:
        return self._data_bytes + (self._deadlines.size + self._stamps.size) * _NUMBER_ENTRY_BYTES

    # By slot, in a cluster. All but `count_in_slot`, `keys_in_slot` and `scan_slots` see hidden keys too.

    def slot_of(self, key: bytes) -> int:
        """0 outside a cluster. The answer is remembered, so a look-up that follows need not hash again."""
        return self._keys.slot(key)

    def count_in_slot(self, slot: int) -> int:
        return 0 if self.hides_slot(slot) else self.stored_in_slot(slot)

    def keys_in_slot(self, slot: int, limit: int) -> list[bytes]:
        return list(islice(self._keys.in_slot(slot).keys(), min(limit, self.count_in_slot(slot))))

    def scan_slots(self, slot: int, cursor: int, end: int, count: int) -> tuple[int, int, list[bytes]]:
        """`scan`, from a cursor in `slot` up to `end`. Returns the slot reached, its cursor and the keys."""
        return self._keys.scan_slots(slot, cursor, end, count)

    def stored_in_slot(self, slot: int) -> int:
        return self._keys.in_slot(slot).size

    def items_in_slot(self, slot: int) -> Iterator[tuple[bytes, Stored]]:
        return self._keys.in_slot(slot).items()

    def memory_in_slot(self, slot: int) -> int:
        stamps = self.stored_in_slot(slot) if self._stamps.size else 0
        return self._slot_bytes[slot] + (self._deadlines.in_slot(slot).size + stamps) * _NUMBER_ENTRY_BYTES

    def hide(self, slots: bytes) -> None:
        """Hide just these slots: one byte for each slot, or none at all."""
        self._hidden = slots
        self._keys.hide(slots)
        self._deadlines.hide(slots)

    def hides_slots(self) -> bool:
        return len(self._hidden) > 0

    def hidden_count(self) -> int:
        return self._keys.hidden_size

    def hides_slot(self, slot: int) -> bool:
        return len(self._hidden) > 0 and self._hidden[slot] != 0

    def is_hidden(self, key: bytes) -> bool:
        return len(self._hidden) > 0 and self._hidden[self._keys.slot(key)] != 0

    def note_slots_left(self, slots: bytes) -> None:
        """Their keys will change elsewhere from now on, so no WATCH or client's cache may rely on them."""
        for key in self.watches:
            if slots[self._keys.slot(key)]:
                spoil_watches(self, key, False)
        self.keyspace.on_slots_left(slots)

    def purge(self, slot: int, limit: int) -> list[bytes]:
        """Remove up to so many of a hidden slot's keys, with no other effect, and return them."""
        keys = list(islice(self._keys.in_slot(slot).keys(), limit))
        for key in keys:
            self.keyspace.garbage.discard(self._remove(key))
        self.keyspace.dirty += len(keys)
        return keys

    # LRU and LFU. Each of these starts the recording of idle times if nothing is being recorded.

    def idle_ms(self, key: bytes) -> int:
        """The time since a key was used. Meaningless while frequencies are recorded."""
        return self.keyspace.recorded_usage().idle_ms(self._stamps.get(key), self.keyspace.now_ms)

    def frequency(self, key: bytes) -> int:
        """A key's logarithmic count of uses. Meaningless while idle times are recorded."""
        return self.keyspace.recorded_usage().frequency(self._stamps.get(key), self.keyspace.now_ms)

    def restore_usage(self, key: bytes, idle_s: int, frequency: int) -> None:
        """Give a key the idle time or use count that it had elsewhere. A negative one is unknown."""
        usage = self.keyspace.recorded_usage()
        self._stamps.put(key, usage.for_new_key(self.keyspace.now_ms, idle_s, frequency))

    # Changing.

    def put(self, key: bytes, value: Stored, event: bytes, expires_at_ms: int = NEVER) -> None:
        """Store a value in place of any other, and send `event` in the class of the value's type."""
        if self._deadlines.size and self.is_expired(key):
            self.expire(key)
        old = self._keys.put(key, value)
        if old is None:
            self._added(key, value)
        else:
            before = _accounted(old)
            self._count_bytes(key, _account(value) - before)
            if old is not value:
                self.keyspace.garbage.discard(old)
            if self.keyspace.usage is not None:
                self._record_use(key)
        if expires_at_ms >= 0:
            self._deadlines.put(key, expires_at_ms)
        elif expires_at_ms == NEVER and self._deadlines.size:
            self._deadlines.pop(key)
        self.keyspace.dirty += 1
        self._touched(key)
        if self.keyspace.event_mask:
            self.notify(self.keyspace.event_class_of(value), event, key)

    def changed(self, key: bytes, value: Value, event: bytes, count: int = 1) -> None:
        """Report `count` changes made in place, and send `event` in the class of the value's type."""
        self.reaccount(key, value)
        self.keyspace.dirty += count
        if self.keyspace.event_mask:
            self.notify(self.keyspace.event_class_of(value), event, key)
        if value.is_empty():
            self._remove(key)
            self.notify(events.GENERIC, b"del", key)
        self._touched(key)

    def reaccount(self, key: bytes, value: Value) -> None:
        """Update the memory estimate for an edited value, with none of the other effects of `changed`."""
        before = value.accounted_bytes
        self._count_bytes(key, _account(value) - before)

    def delete(self, key: bytes, event: bytes = b"del") -> bool:
        """Remove a key and send `event`. Return whether it existed."""
        value = self.take(key)
        if value is None:
            return False
        self.keyspace.garbage.discard(value)
        self.notify(events.GENERIC, event, key)
        return True

    def take(self, key: bytes) -> Stored | None:
        """Remove a key with no event, and return its value for use elsewhere."""
        value = self.lookup_write(key)
        if value is not None:
            self._remove(key)
            self.keyspace.dirty += 1
            self._touched(key)
        return value

    def set_deadline(self, key: bytes, expires_at_ms: int) -> None:
        """Give an existing key a deadline, or NEVER, and send `expire` or `persist`."""
        if expires_at_ms == NEVER:
            self._deadlines.pop(key)
        else:
            self._deadlines.put(key, expires_at_ms)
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

    def reserve(self, count: int, with_deadlines: int) -> None:
        """Prepare an empty database for loading about this many keys."""
        self._keys.reserve(count)
        self._deadlines.reserve(with_deadlines)

    def load(self, key: bytes, value: Stored, expires_at_ms: int) -> bool:
        """Add a key from a snapshot, with no event or other effect. Return False if it replaced one."""
        old = self._keys.put(key, value)
        self._count_bytes(key, _account(value) + (_key_memory(key) if old is None else -_accounted(old)))
        if expires_at_ms >= 0:
            self._deadlines.put(key, expires_at_ms)
        elif old is not None:
            self._deadlines.pop(key)
        return old is None

    def flush(self, lazily: bool) -> None:
        """Remove every key."""
        self.keyspace.dirty += self._keys.size
        dropped = Database(self.keyspace, self.index)
        self.swap(dropped)
        if lazily:
            dropped._hand_to(self.keyspace.garbage)

    def swap(self, other: "Database") -> None:
        """Exchange the data. Clients that watch or wait stay with the database's number."""
        self._keys, other._keys = other._keys, self._keys
        self._deadlines, other._deadlines = other._deadlines, self._deadlines
        self._stamps, other._stamps = other._stamps, self._stamps
        self._data_bytes, other._data_bytes = other._data_bytes, self._data_bytes
        self._slot_bytes, other._slot_bytes = other._slot_bytes, self._slot_bytes
        self.average_ttl_ms, other.average_ttl_ms = other.average_ttl_ms, self.average_ttl_ms
        self._replaced(other)
        other._replaced(self)

    def notify(self, event_class: int, event: bytes, key: bytes) -> None:
        if self.keyspace.event_mask & event_class and event != NO_EVENT and not self.is_hidden(key):
            self.keyspace.on_event(self.index, event, key)

    def wake(self, key: bytes) -> None:
        """Have the clients that are blocked on a key try again, once the running command has ended."""
        if key in self.waiters:
            self.keyspace.ready[self.index, key] = None

    def _hand_to(self, garbage: Garbage) -> None:
        if self._keys.size:
            garbage.pending += [self._deadlines, self._stamps]
            garbage.discard_keys(self._keys)

    def _count_bytes(self, key: bytes, change: int) -> None:
        if change:
            self._data_bytes += change
            if self._slot_bytes:
                slot = self._keys.slot(key)
                self._slot_bytes[slot] = self._slot_bytes[slot] + change

    def _added(self, key: bytes, value: Stored) -> None:
        self._count_bytes(key, _key_memory(key) + _account(value))
        usage = self.keyspace.usage
        if usage is not None:
            self._stamps.put(key, usage.for_new_key(self.keyspace.now_ms))
        self.notify(events.NEW_KEY, b"new", key)

    def _remove(self, key: bytes) -> Stored:
        value = self._keys.pop(key)
        assert value is not None
        self._count_bytes(key, -_key_memory(key) - _accounted(value))
        if self._deadlines.size:
            self._deadlines.pop(key)
        if self._stamps.size:
            self._stamps.pop(key)
        return value

    def _touched(self, key: bytes, by_command: bool = True) -> None:
        if self.watches and key in self.watches:
            spoil_watches(self, key, self._keys.get(key) is None)
        if self.waiters:
            self.wake(key)
        if self.keyspace.on_touched is not None and not self.is_hidden(key):
            self.keyspace.on_touched(key, by_command)

    def _replaced(self, previous: "Database") -> None:
        self.generation += 1
        self.hide(self._hidden)
        review_watches(self, previous)
        for key in self.waiters:
            self.wake(key)

    def _record_use(self, key: bytes) -> None:
        keyspace = self.keyspace
        usage = keyspace.usage
        if usage is not None and keyspace.records_use:
            stamp = self._stamps.get(key) if usage.by_frequency else None
            self._stamps.put(key, usage.after_use(stamp, keyspace.now_ms))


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
