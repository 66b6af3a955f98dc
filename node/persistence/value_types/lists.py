"""The record of lists."""

from collections.abc import Iterable
from typing import Final

from node.persistence.errors import CorruptDataError
from node.persistence.rdb import format as rdb
from node.persistence.rdb.decode import read_in_steps, unpack_whole
from node.persistence.rdb.listpack import decode_listpack
from node.persistence.rdb.reader import Reader
from node.persistence.rdb.writer import Writer
from node.persistence.value_types.digesting import in_order
from node.persistence.value_types.record import ValueType, in_batches
from node.store import events
from node.store.lists import ListValue

_PLAIN_NODE: Final = 1
_PACKED_NODE: Final = 2


def _write(writer: Writer, value: ListValue) -> None:
    writer.length(len(value))
    for run in value.runs(False):
        writer.strings(run)


def _read(reader: Reader, code: int) -> Iterable[ListValue | None]:
    if code == rdb.LIST:
        return read_in_steps(reader, ListValue(), lambda value, count: _add(value, reader.strings(count)))
    if code == rdb.LIST_ZIPLIST:
        return [_add(ListValue(), unpack_whole(reader, code))]
    return read_in_steps(reader, ListValue(), lambda value, _: _add(value, _read_node(reader, code)), 1)


def _read_node(reader: Reader, code: int) -> list[bytes]:
    if code == rdb.LIST_OF_ZIPLISTS:
        return unpack_whole(reader, rdb.LIST_ZIPLIST)
    container = reader.length()
    contents = reader.string()
    if container == _PACKED_NODE:
        return decode_listpack(contents)
    if container == _PLAIN_NODE and contents:  # Only a very long element gets a node of its own.
        return [contents]
    raise CorruptDataError("a list node is empty or of an unknown kind")


def _add(value: ListValue, elements: list[bytes]) -> ListValue:
    if elements:
        value.extend(elements)
    return value


LIST: Final = ValueType[ListValue](
    name="list",
    classes=(ListValue,),
    event_class=events.LIST,
    rdb_codes=(rdb.LIST, rdb.LIST_ZIPLIST, rdb.LIST_OF_ZIPLISTS, rdb.LIST_OF_LISTPACKS),
    write=_write,
    read=_read,
    as_commands=lambda key, value: in_batches("RPUSH", key, iter(value)),
    digest_code=1,
    digest=in_order,
)
