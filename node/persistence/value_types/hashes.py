"""The record of hashes."""

from collections.abc import Iterable
from typing import Final

from node.persistence.errors import CorruptDataError
from node.persistence.rdb import format as rdb
from node.persistence.rdb.decode import read_in_steps, unpack_pairs
from node.persistence.rdb.reader import Reader
from node.persistence.rdb.writer import Writer
from node.persistence.value_types.digesting import pairs_in_any_order
from node.persistence.value_types.record import ValueType, in_batches
from node.store import events
from node.store.hashes import HashValue


def _write(writer: Writer, value: HashValue) -> None:
    writer.length(len(value))
    writer.strings(value.flat())


def _read(reader: Reader, code: int) -> Iterable[HashValue | None]:
    if code == rdb.HASH:
        return read_in_steps(reader, HashValue(), lambda value, count: _add(value, reader.strings(count * 2)))
    return [_add(HashValue(), unpack_pairs(reader, code))]


def _add(value: HashValue, flat: list[bytes]) -> HashValue:
    if value.put_many(flat) * 2 != len(flat):
        raise CorruptDataError("a hash holds a field twice")
    return value


HASH: Final = ValueType[HashValue](
    name="hash",
    classes=(HashValue,),
    event_class=events.HASH,
    rdb_codes=(rdb.HASH, rdb.HASH_ZIPMAP, rdb.HASH_ZIPLIST, rdb.HASH_LISTPACK),
    write=_write,
    read=_read,
    as_commands=lambda key, value: in_batches("HMSET", key, iter(value.flat())),
    digest_code=4,
    digest=lambda digest, value: pairs_in_any_order(digest, value.items()),
)
