"""Consumer groups: which entries of a stream were delivered to whom and still await an acknowledgement."""

from typing import Final

from sortedcontainers import SortedList

UNKNOWN_COUNT: Final = -1
NEVER_MS: Final = -1

_GROUP_BYTES: Final = 700
_CONSUMER_BYTES: Final = 450
_PENDING_BYTES: Final = 190


class Footprint:
    """A byte count that a stream shares with its groups, so that its size is known in O(1)."""

    __slots__ = ("total_bytes",)

    def __init__(self) -> None:
        self.total_bytes = 0


class Delivery:
    """One pending entry. It names its consumer, since a reference would make a cycle."""

    __slots__ = ("consumer_name", "count", "time_ms")

    def __init__(self, consumer_name: bytes, time_ms: int, count: int) -> None:
        self.consumer_name = consumer_name
        self.time_ms = time_ms
        self.count = count


class Consumer:
    """`seen_ms` is its last attempt to read or claim, and `active_ms` its last success."""

    __slots__ = ("active_ms", "name", "pending_ids", "seen_ms")

    def __init__(self, name: bytes, seen_ms: int, active_ms: int) -> None:
        self.name = name
        self.seen_ms = seen_ms
        self.active_ms = active_ms
        self.pending_ids: SortedList[int] = SortedList()


class ConsumerGroup:
    """Read `consumers`, `pending` and `pending_ids` freely, but change them only through the methods."""

    def __init__(self, name: bytes, last_id: int, entries_read: int, footprint: Footprint) -> None:
        self.name = name
        self.last_id = last_id
        self.entries_read = entries_read
        self.consumers: dict[bytes, Consumer] = {}
        self.pending: dict[int, Delivery] = {}
        self.pending_ids: SortedList[int] = SortedList()
        self._footprint = footprint
        footprint.total_bytes += _GROUP_BYTES + len(name)

    def sorted_consumers(self) -> list[Consumer]:
        """In the order that replies and files list them."""
        return [self.consumers[name] for name in sorted(self.consumers)]

    def add_consumer(self, name: bytes, seen_ms: int, active_ms: int = NEVER_MS) -> Consumer:
        """The name must be new."""
        consumer = self.consumers[name] = Consumer(name, seen_ms, active_ms)
        self._footprint.total_bytes += _CONSUMER_BYTES + len(name)
        return consumer

    def remove_consumer(self, consumer: Consumer) -> None:
        """Its pending entries go with it."""
        for entry_id in consumer.pending_ids:
            del self.pending[entry_id]
            self.pending_ids.remove(entry_id)
        del self.consumers[consumer.name]
        self._footprint.total_bytes -= _consumer_bytes(consumer)

    def assign(self, entry_id: int, consumer: Consumer, time_ms: int, count: int) -> Delivery:
        """Make an entry pending for `consumer`, taking it from whoever held it."""
        previous = self.pending.get(entry_id)
        if previous is None:
            self.pending_ids.add(entry_id)
            consumer.pending_ids.add(entry_id)
            self._footprint.total_bytes += _PENDING_BYTES
        elif previous.consumer_name != consumer.name:
            self.consumers[previous.consumer_name].pending_ids.remove(entry_id)
            consumer.pending_ids.add(entry_id)
        delivery = self.pending[entry_id] = Delivery(consumer.name, time_ms, count)
        return delivery

    def acknowledge(self, entry_id: int) -> bool:
        """Forget a pending entry; false if it was not pending."""
        delivery = self.pending.pop(entry_id, None)
        if delivery is None:
            return False
        self.pending_ids.remove(entry_id)
        self.consumers[delivery.consumer_name].pending_ids.remove(entry_id)
        self._footprint.total_bytes -= _PENDING_BYTES
        return True

    def copy_into(self, twin: "ConsumerGroup") -> None:
        """Give a new group the same consumers and pending entries."""
        for consumer in self.consumers.values():
            twin.add_consumer(consumer.name, consumer.seen_ms, consumer.active_ms)
        for entry_id in self.pending_ids:
            delivery = self.pending[entry_id]
            twin.assign(entry_id, twin.consumers[delivery.consumer_name], delivery.time_ms, delivery.count)

    def leave_stream(self) -> None:
        """Take the group's bytes off its stream's count."""
        held_bytes = sum(_consumer_bytes(consumer) for consumer in self.consumers.values())
        self._footprint.total_bytes -= _GROUP_BYTES + len(self.name) + held_bytes


def _consumer_bytes(consumer: Consumer) -> int:
    return _CONSUMER_BYTES + len(consumer.name) + _PENDING_BYTES * len(consumer.pending_ids)
