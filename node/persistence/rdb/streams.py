"""Streams in RDB: listpacks of entries, counters, then the consumer groups.

Each listpack is filed under a base ID and opens with the live and deleted counts and a list of
field names. An entry holds flags, its ID as a difference from the base, its values (and its own
field names, unless they are the shared ones), and its item count for walking backwards.
"""

from collections.abc import Iterator
from typing import Final

from node.persistence.errors import CorruptDataError
from node.persistence.rdb.format import STREAM_V1, STREAM_V3
from node.persistence.rdb.listpack import ListpackBuilder, decode_listpack
from node.persistence.rdb.reader import Reader
from node.persistence.rdb.writer import Writer
from node.store.stream_blocks import Entry
from node.store.stream_groups import UNKNOWN_COUNT, ConsumerGroup
from node.store.stream_ids import MAX_PART, make_id, split_id
from node.store.streams import StreamValue

_ID_BYTES: Final = 16
_DELETED: Final = 1
_SHARED_FIELDS: Final = 2
_FIXED_ITEMS: Final = 3  # The flags and the two halves of the ID.
_LONGEST_NUMBER: Final = 20


def write_stream(writer: Writer, stream: StreamValue) -> None:
    """Write the STREAM_V2 form, which has no place for a consumer's active time."""
    writer.length(stream.block_count())
    for entries in stream.blocks():
        writer.string(entries[0][0].to_bytes(_ID_BYTES, "big"))
        writer.string(_pack_entries(entries))
    writer.length(len(stream))
    for entry_id in (stream.last_id, stream.first_id(), stream.max_deleted_id):
        _write_id(writer, entry_id)
    writer.length(stream.entries_added)
    writer.length(len(stream.groups))
    for group in stream.sorted_groups():
        _write_group(writer, group)


def _pack_entries(entries: list[Entry]) -> bytes:
    base_ms, base_sequence = split_id(entries[0][0])
    shared_names = entries[0][1][::2]
    pack = ListpackBuilder()
    for number in (len(entries), 0, len(shared_names)):
        pack.integer(number)
    for name in shared_names:
        pack.string(name)
    pack.integer(0)
    for entry_id, fields in entries:
        ms, sequence = split_id(entry_id)
        shared = fields[::2] == shared_names
        pack.integer(_SHARED_FIELDS if shared else 0)
        pack.integer(_as_signed(ms - base_ms))
        pack.integer(_as_signed(sequence - base_sequence))
        if not shared:
            pack.integer(len(fields) // 2)
        items = fields[1::2] if shared else fields
        for item in items:
            pack.string(item)
        pack.integer(_FIXED_ITEMS + len(items) + (0 if shared else 1))
    return pack.finish()


def _write_group(writer: Writer, group: ConsumerGroup) -> None:
    writer.string(group.name)
    _write_id(writer, group.last_id)
    writer.length(group.entries_read & MAX_PART)
    writer.length(len(group.pending))
    for entry_id in group.pending_ids:
        delivery = group.pending[entry_id]
        writer.raw(entry_id.to_bytes(_ID_BYTES, "big"))
        writer.signed(delivery.time_ms, 8)
        writer.length(delivery.count & MAX_PART)
    writer.length(len(group.consumers))
    for consumer in group.sorted_consumers():
        writer.string(consumer.name)
        writer.signed(consumer.seen_ms, 8)
        writer.length(len(consumer.pending_ids))
        for entry_id in consumer.pending_ids:
            writer.raw(entry_id.to_bytes(_ID_BYTES, "big"))


def _write_id(writer: Writer, entry_id: int) -> None:
    ms, sequence = split_id(entry_id)
    writer.length(ms)
    writer.length(sequence)


def _as_signed(number: int) -> int:
    """Wrap as a 64-bit register would."""
    number &= MAX_PART
    return number if number <= MAX_PART >> 1 else number - MAX_PART - 1


def read_stream(reader: Reader, kind: int) -> Iterator[StreamValue | None]:
    """Read any version of a stream, with a pause after each listpack and group."""
    stream = StreamValue()
    for _ in range(reader.length()):
        base_id = reader.string()
        if len(base_id) != _ID_BYTES:
            raise CorruptDataError("a stream's listpack has no ID")
        _append_listpack(stream, int.from_bytes(base_id, "big"), _Items(decode_listpack(reader.string())))
        yield None
    if reader.length() != len(stream):
        raise CorruptDataError("a stream's length does not match its entries")
    last_id = _read_id(reader)
    if last_id < stream.last_id:
        raise CorruptDataError("a stream has entries past its last ID")
    stream.last_id = last_id
    if kind != STREAM_V1:
        _read_id(reader)  # The first ID, which the entries have told us.
        stream.max_deleted_id = _read_id(reader)
        stream.entries_added = reader.length()
    for _ in range(reader.length()):
        _read_group(reader, kind, stream)
        yield None
    yield stream


class _Items:
    """A cursor over the items of one listpack."""

    def __init__(self, items: list[bytes]) -> None:
        self._items = items
        self.position = 0

    def exhausted(self) -> bool:
        return self.position == len(self._items)

    def take(self, count: int) -> list[bytes]:
        start = self.position
        if count < 0 or start + count > len(self._items):
            raise CorruptDataError("a stream entry is incomplete")
        self.position += count
        return self._items[start : self.position]

    def number(self) -> int:
        text = self.take(1)[0]
        if len(text) > _LONGEST_NUMBER or not text.removeprefix(b"-").isdigit():
            raise CorruptDataError("a stream entry has text in place of a number")
        return int(text)


def _append_listpack(stream: StreamValue, base_id: int, items: _Items) -> None:
    expected_length = len(stream) + items.number()
    deleted_count = items.number()
    shared_names = items.take(items.number())
    if items.number() != 0:
        raise CorruptDataError("a stream's field names are not terminated")
    block: list[Entry] = []
    block_shares_names = False
    previous_id = stream.last_id
    while not items.exhausted():
        flags, entry = _read_entry(items, base_id, shared_names)
        if flags & _DELETED:
            deleted_count -= 1
            continue
        if entry[0] <= previous_id:
            raise CorruptDataError("a stream's entries are out of order")
        previous_id = entry[0]
        if flags & _SHARED_FIELDS and not block_shares_names:
            # A block shares the names of its first entry only. Without a new block, long names
            # that the input holds once would be stored again for every entry.
            stream.append_block(block)
            block = []
            block_shares_names = True
        block.append(entry)
    stream.append_block(block)
    if deleted_count or len(stream) != expected_length:
        raise CorruptDataError("a stream's listpack miscounts its entries")


def _read_entry(items: _Items, base_id: int, shared_names: list[bytes]) -> tuple[int, Entry]:
    start = items.position
    flags = items.number()
    base_ms, base_sequence = split_id(base_id)
    ms = (base_ms + items.number()) & MAX_PART
    sequence = (base_sequence + items.number()) & MAX_PART
    if flags & _SHARED_FIELDS:
        fields = shared_names * 2
        fields[::2] = shared_names
        fields[1::2] = items.take(len(shared_names))
    else:
        fields = items.take(items.number() * 2)
    item_count = items.position - start
    if items.number() != item_count or not fields:
        raise CorruptDataError("a stream entry miscounts its items")
    return flags, (make_id(ms, sequence), fields)


def _read_group(reader: Reader, kind: int, stream: StreamValue) -> None:
    name = reader.string()
    last_id = _read_id(reader)
    entries_read = stream.entries_added_through(last_id) if kind == STREAM_V1 else _as_signed(reader.length())
    if name in stream.groups or entries_read < UNKNOWN_COUNT:
        raise CorruptDataError("a consumer group is repeated or has a negative count")
    group = stream.add_group(name, last_id, entries_read)
    unowned: dict[int, tuple[int, int]] = {}
    for _ in range(reader.length()):
        entry_id = int.from_bytes(reader.take(_ID_BYTES), "big")
        if entry_id in unowned:
            raise CorruptDataError("a pending entry is repeated")
        unowned[entry_id] = (reader.signed(8), reader.length())
    for _ in range(reader.length()):
        _read_consumer(reader, kind, group, unowned)
    if unowned:
        raise CorruptDataError("a pending entry has no consumer")


def _read_consumer(
    reader: Reader, kind: int, group: ConsumerGroup, unowned: dict[int, tuple[int, int]]
) -> None:
    name = reader.string()
    if name in group.consumers:
        raise CorruptDataError("a consumer is repeated")
    seen_ms = reader.signed(8)
    consumer = group.add_consumer(name, seen_ms, reader.signed(8) if kind == STREAM_V3 else seen_ms)
    for _ in range(reader.length()):
        entry_id = int.from_bytes(reader.take(_ID_BYTES), "big")
        if entry_id not in unowned:
            raise CorruptDataError("a consumer holds an entry that is not pending for it")
        time_ms, count = unowned.pop(entry_id)
        group.assign(entry_id, consumer, time_ms, count)


def _read_id(reader: Reader) -> int:
    ms = reader.length()
    return make_id(ms, reader.length())
