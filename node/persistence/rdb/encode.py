"""Values to RDB.

Collections are written in the plain forms, a count and then the elements. Every Redis loads those,
and packs the small ones itself.
"""

from node.persistence.rdb import format as rdb
from node.persistence.rdb.streams import write_stream
from node.persistence.rdb.writer import Writer
from node.store.hashes import HashValue
from node.store.lists import ListValue
from node.store.sets import SetValue
from node.store.sorted_sets import SortedSetValue
from node.store.streams import StreamValue
from node.store.strings import as_bytes
from node.store.value import Stored


def type_code(value: Stored) -> int:
    if isinstance(value, HashValue):
        return rdb.HASH
    if isinstance(value, ListValue):
        return rdb.LIST
    if isinstance(value, SetValue):
        return rdb.SET
    if isinstance(value, SortedSetValue):
        return rdb.ZSET
    return rdb.STREAM_V2 if isinstance(value, StreamValue) else rdb.STRING


def write_value(writer: Writer, value: Stored) -> None:
    """Write the form that `type_code` names."""
    if isinstance(value, HashValue):
        writer.length(len(value))
        writer.strings(value.flat())
    elif isinstance(value, ListValue):
        writer.length(len(value))
        for run in value.runs(False):
            writer.strings(run)
    elif isinstance(value, SetValue):
        writer.length(len(value))
        writer.strings(value.members())
    elif isinstance(value, SortedSetValue):
        writer.length(len(value))
        for member, score in value.items():
            writer.string(member)
            writer.double(score)
    elif isinstance(value, StreamValue):
        write_stream(writer, value)
    else:
        writer.string(as_bytes(value))
