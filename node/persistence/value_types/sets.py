"""The record of sets."""

from collections.abc import Iterable
from typing import Final

from node.persistence.errors import CorruptDataError
from node.persistence.rdb import format as rdb
from node.persistence.rdb.decode import read_in_steps, unpack_whole
from node.persistence.rdb.reader import Reader
from node.persistence.rdb.writer import Writer
from node.persistence.value_types.digesting import in_any_order
from node.persistence.value_types.record import ValueType, in_batches
from node.store import events
from node.store.sets import SetValue


def _write(writer: Writer, value: SetValue) -> None:
    writer.length(len(value))
    writer.strings(value.members())


def _read(reader: Reader, code: int) -> Iterable[SetValue | None]:
    if code == rdb.SET:
        return read_in_steps(reader, SetValue(), lambda value, count: _add(value, reader.strings(count)))
    return [_add(SetValue(), unpack_whole(reader, code))]


def _add(value: SetValue, members: list[bytes]) -> SetValue:
    if value.add_many(members) != len(members):
        raise CorruptDataError("a set holds a member twice")
    return value


SET: Final = ValueType[SetValue](
    name="set",
    classes=(SetValue,),
    event_class=events.SET,
    rdb_codes=(rdb.SET, rdb.SET_INTSET, rdb.SET_LISTPACK),
    write=_write,
    read=_read,
    as_commands=lambda key, value: in_batches("SADD", key, iter(value)),
    digest_code=2,
    digest=in_any_order,
)
