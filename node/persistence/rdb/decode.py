"""What the readers of the collection types share. They take every form that Redis 2.6 to 7.2 wrote.

Nothing that is read is trusted: sizes, order and duplicates are all checked, so a damaged payload
is an error now rather than a broken value later. Only the plain forms, a count and then the elements,
are ever written. Every Redis loads those, and packs the small ones itself.
"""

from collections.abc import Callable, Iterator
from typing import Final, TypeVar

from node.persistence.errors import CorruptDataError
from node.persistence.rdb import format as rdb
from node.persistence.rdb.listpack import decode_listpack
from node.persistence.rdb.packed import decode_intset, decode_ziplist, decode_zipmap
from node.persistence.rdb.reader import Reader
from node.store.value import Value

V = TypeVar("V", bound=Value)

_ELEMENTS_PER_STEP: Final = 1024
_TRUSTED_GROWTH: Final = 256

# The forms in which one string holds the whole collection.
_UNPACKERS: Final[dict[int, Callable[[bytes], list[bytes]]]] = {
    rdb.LIST_ZIPLIST: decode_ziplist,
    rdb.SET_INTSET: decode_intset,
    rdb.SET_LISTPACK: decode_listpack,
    rdb.HASH_ZIPMAP: decode_zipmap,
    rdb.HASH_ZIPLIST: decode_ziplist,
    rdb.HASH_LISTPACK: decode_listpack,
    rdb.ZSET_ZIPLIST: decode_ziplist,
    rdb.ZSET_LISTPACK: decode_listpack,
}


def unpack_whole(reader: Reader, code: int) -> list[bytes]:
    return _UNPACKERS[code](reader.string())


def unpack_pairs(reader: Reader, code: int) -> list[bytes]:
    flat = unpack_whole(reader, code)
    if len(flat) % 2:
        raise CorruptDataError("a field or member lacks its value")
    return flat


def read_in_steps(
    reader: Reader, value: V, read_some: Callable[[V, int], V], per_step: int = _ELEMENTS_PER_STEP
) -> Iterator[V | None]:
    """Read a count, and have `read_some` add that many elements to `value`, a step's worth at a time."""
    total = reader.length()
    done = 0
    while done < total:
        count = min(total - done, per_step)
        read_some(value, count)
        done += count
        if done < total:
            # A table grows most cheaply while it is nearly empty, but the count may be false.
            value.reserve(min(total, done * _TRUSTED_GROWTH))
            yield None
    yield value
