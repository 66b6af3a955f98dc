"""Changes to a consumer group, and their place in the write stream."""

from node.core.call import Call
from node.store.events import STREAM
from node.store.stream_groups import Consumer, ConsumerGroup
from node.store.stream_ids import format_id
from node.store.streams import StreamValue
from slotwise_kit.resp.replies import CommandError
from slotwise_kit.resp.words import to_text


def note_group_change(
    call: Call, key: bytes, stream: StreamValue, event: bytes = b"", count: int = 1
) -> None:
    """As in Redis, a change to a group spoils no WATCH and wakes no reader, so this is not `db.changed`."""
    call.db.reaccount(key, stream)
    call.node.keyspace.dirty += count
    if event:
        call.db.notify(STREAM, event, key)


def find_group(call: Call, key: bytes, name: bytes, context: str = "") -> tuple[StreamValue, ConsumerGroup]:
    stream = call.db.lookup_read_as(key, StreamValue)
    group = None if stream is None else stream.groups.get(name)
    if stream is None or group is None:
        raise CommandError(
            f"NOGROUP No such key '{to_text(key)}' or consumer group '{to_text(name)}'{context}"
        )
    return stream, group


def group_of(stream: StreamValue, key: bytes, name: bytes) -> ConsumerGroup:
    group = stream.groups.get(name)
    if group is None:
        raise CommandError(f"NOGROUP No such consumer group '{to_text(name)}' for key name '{to_text(key)}'")
    return group


class GroupEdit:
    """One consumer's read or claim. What it does depends on the clock, so `finish` replicates the outcome."""

    def __init__(
        self, call: Call, key: bytes, stream: StreamValue, group: ConsumerGroup, name: bytes
    ) -> None:
        self.stream = stream
        self.group = group
        self._call = call
        self._key = key
        self._position = (group.last_id, group.entries_read)
        self._assigned: dict[tuple[int, int], list[int]] = {}  # By delivery time and count.
        self._dropped: list[int] = []
        call.replicate_nothing()
        self.consumer = self._obtain_consumer(name)
        self.consumer.seen_ms = call.now_ms

    def assign(self, entry_id: int, time_ms: int, count: int) -> None:
        self.group.assign(entry_id, self.consumer, time_ms, count)
        self._assigned.setdefault((time_ms, count), []).append(entry_id)

    def drop(self, entry_id: int) -> None:
        """Forget a pending entry that has been deleted from the stream."""
        if self.group.acknowledge(entry_id):
            self._dropped.append(entry_id)

    def finish(self, is_activity: bool = True) -> None:
        call, key, group = self._call, self._key, self.group
        has_moved = self._position != (group.last_id, group.entries_read)
        if self._assigned and is_activity:
            self.consumer.active_ms = call.now_ms
        if self._assigned or self._dropped or has_moved:
            note_group_change(call, key, self.stream)
        if not call.node.stream.active:
            return
        for (time_ms, count), entry_ids in self._assigned.items():
            claim = [b"XCLAIM", key, group.name, self.consumer.name, b"0", *map(format_id, entry_ids)]
            call.replicate_as(
                *claim, b"TIME", b"%d" % time_ms, b"RETRYCOUNT", b"%d" % count, b"FORCE", b"JUSTID"
            )
        if self._dropped:
            call.replicate_as(b"XACK", key, group.name, *map(format_id, self._dropped))
        if has_moved:
            position = [format_id(group.last_id), b"ENTRIESREAD", b"%d" % group.entries_read]
            call.replicate_as(b"XGROUP", b"SETID", key, group.name, *position)

    def _obtain_consumer(self, name: bytes) -> Consumer:
        consumer = self.group.consumers.get(name)
        if consumer is None:
            consumer = self.group.add_consumer(name, self._call.now_ms)
            note_group_change(self._call, self._key, self.stream, b"xgroup-createconsumer")
            self._call.replicate_as(b"XGROUP", b"CREATECONSUMER", self._key, self.group.name, name)
        return consumer
