"""The record of strings."""

from typing import Final

from node.persistence.rdb import format as rdb
from node.persistence.value_types.digesting import in_order
from node.persistence.value_types.record import ValueType
from node.store import events
from node.store.strings import StringBuffer, as_bytes

STRING: Final = ValueType[bytes | StringBuffer](
    name="string",
    classes=(bytes, StringBuffer),
    event_class=events.STRING,
    rdb_codes=(rdb.STRING,),
    write=lambda writer, value: writer.string(as_bytes(value)),
    read=lambda reader, code: [reader.string()],
    as_commands=lambda key, value: [["SET", key, as_bytes(value)]],
    digest_code=0,
    digest=lambda digest, value: in_order(digest, [as_bytes(value)]),
)
