"""RDB to values, in every form that Redis 2.6 to 7.2 wrote.

Nothing that is read is trusted: sizes, order and duplicates are all checked, so a damaged payload
is an error now rather than a broken value later.
"""

import math
from collections.abc import Callable, Iterator
from typing import Final

from node.persistence.errors import CorruptDataError
from node.persistence.rdb import format as rdb
from node.persistence.rdb.listpack import decode_listpack
from node.persistence.rdb.packed import decode_intset, decode_ziplist, decode_zipmap
from node.persistence.rdb.reader import Reader
from node.persistence.rdb.streams import fill_stream
from node.store.hashes import HashValue
from node.store.lists import ListValue
from node.store.sets import SetValue
from node.store.sorted_sets import SortedSetValue
from node.store.streams import StreamValue
from node.store.unordered import Unordered
from node.store.value import Value
from slotwise_kit.resp.numbers import parse_float

ELEMENTS_PER_STEP: Final = 1024
_TRUSTED_GROWTH: Final = 256

_CLASSES: Final[dict[int, Callable[[], Value]]] = {
    rdb.LIST: ListValue,
    rdb.LIST_ZIPLIST: ListValue,
    rdb.LIST_OF_ZIPLISTS: ListValue,
    rdb.LIST_OF_LISTPACKS: ListValue,
    rdb.SET: SetValue,
    rdb.SET_INTSET: SetValue,
    rdb.SET_LISTPACK: SetValue,
    rdb.HASH: HashValue,
    rdb.HASH_ZIPMAP: HashValue,
    rdb.HASH_ZIPLIST: HashValue,
    rdb.HASH_LISTPACK: HashValue,
    rdb.ZSET: SortedSetValue,
    rdb.ZSET_TEXT_SCORES: SortedSetValue,
    rdb.ZSET_ZIPLIST: SortedSetValue,
    rdb.ZSET_LISTPACK: SortedSetValue,
    rdb.STREAM_V1: StreamValue,
    rdb.STREAM_V2: StreamValue,
    rdb.STREAM_V3: StreamValue,
}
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
_PLAIN_NODE: Final = 1
_PACKED_NODE: Final = 2
_SPECIAL_SCORES: Final = {253: b"nan", 254: b"inf", 255: b"-inf"}


def new_value(kind: int) -> Value:
    """An empty value for any type code but STRING. Raises UnsupportedDataError."""
    make = _CLASSES.get(kind)
    if make is None:
        raise rdb.unsupported(kind)
    return make()


def fill_value(reader: Reader, kind: int, value: Value) -> Iterator[None]:
    """Read the contents of `new_value(kind)`, yielding now and then if they are large."""
    if kind in _UNPACKERS:
        _add(value, _UNPACKERS[kind](reader.string()))
    elif isinstance(value, StreamValue):
        yield from fill_stream(reader, kind, value)
    else:
        in_nodes = kind == rdb.LIST_OF_ZIPLISTS or kind == rdb.LIST_OF_LISTPACKS
        remaining = reader.length()
        while remaining:
            if in_nodes:
                remaining -= 1
                _add(value, _read_list_node(reader, kind))
            else:
                count = min(remaining, ELEMENTS_PER_STEP)
                remaining -= count
                _read_elements(reader, kind, value, count)
                if remaining and isinstance(value, (Unordered, SortedSetValue)):
                    # Splitting a bucket costs least while it is nearly empty. The count may be a lie.
                    value.reserve(min(len(value) + remaining, len(value) * _TRUSTED_GROWTH))
            if remaining:
                yield


def _read_elements(reader: Reader, kind: int, value: Value, count: int) -> None:
    if not isinstance(value, SortedSetValue):
        _add(value, reader.strings(count * 2 if kind == rdb.HASH else count))
        return
    members: list[bytes] = []
    scores: list[float] = []
    for _ in range(count):
        members.append(reader.string())
        scores.append(reader.double() if kind == rdb.ZSET else _read_text_score(reader))
    _add_scored(value, members, scores)


def _read_list_node(reader: Reader, kind: int) -> list[bytes]:
    if kind == rdb.LIST_OF_ZIPLISTS:
        return decode_ziplist(reader.string())
    container = reader.length()
    contents = reader.string()
    if container == _PACKED_NODE:
        return decode_listpack(contents)
    if container == _PLAIN_NODE and contents:  # Only a very long element gets a node of its own.
        return [contents]
    raise CorruptDataError("a list node is empty or of an unknown kind")


def _read_text_score(reader: Reader) -> float:
    size = reader.byte()
    return _parse_score(_SPECIAL_SCORES[size] if size in _SPECIAL_SCORES else reader.take(size))


def _parse_score(text: bytes) -> float:
    score = parse_float(text)
    if score is None:
        raise CorruptDataError("a score is not a number")
    return score


def _add(value: Value, items: list[bytes]) -> None:
    """Add elements, or the halves of pairs in turn."""
    if not items:
        return
    if isinstance(value, ListValue):
        value.extend(items)
    elif isinstance(value, SetValue):
        if value.add_many(items) != len(items):
            raise CorruptDataError("a set holds a member twice")
    elif len(items) % 2:
        raise CorruptDataError("a field or member lacks its value")
    elif isinstance(value, HashValue):
        if value.put_many(items) * 2 != len(items):
            raise CorruptDataError("a hash holds a field twice")
    else:
        assert isinstance(value, SortedSetValue)
        _add_scored(value, items[::2], [_parse_score(text) for text in items[1::2]])


def _add_scored(value: SortedSetValue, members: list[bytes], scores: list[float]) -> None:
    for score in scores:
        if math.isnan(score):
            raise CorruptDataError("a score is not a number")
    expected = len(value) + len(members)
    value.put_many(members, scores)
    if len(value) != expected:
        raise CorruptDataError("a sorted set holds a member twice")
