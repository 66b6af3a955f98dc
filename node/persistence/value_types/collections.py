"""The records of lists, sets, hashes and sorted sets, read in every form that Redis 2.6 to 7.2 wrote.

Nothing that is read is trusted: sizes, order and duplicates are all checked, so a damaged payload
is an error now rather than a broken value later. Only the plain forms, a count and then the elements,
are ever written. Every Redis loads those, and packs the small ones itself.
"""

import math
from collections.abc import Callable, Iterator
from typing import Final, TypeVar

from node.persistence.errors import CorruptDataError
from node.persistence.rdb import format as rdb
from node.persistence.rdb.listpack import decode_listpack
from node.persistence.rdb.packed import decode_intset, decode_ziplist, decode_zipmap
from node.persistence.rdb.reader import Reader
from node.persistence.rdb.writer import Writer
from node.persistence.value_types.digesting import in_any_order, in_order, pairs_in_any_order
from node.persistence.value_types.record import ValueType, in_batches
from node.store import events
from node.store.hashes import HashValue
from node.store.lists import ListValue
from node.store.sets import SetValue
from node.store.sorted_sets import SortedSetValue
from node.store.value import Value
from slotwise_kit.resp.numbers import format_double, parse_float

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
_PLAIN_NODE: Final = 1
_PACKED_NODE: Final = 2
_SPECIAL_SCORES: Final = {253: b"nan", 254: b"inf", 255: b"-inf"}
_MOST_ZEROS_SPELLED_OUT: Final = 7


def _write_list(writer: Writer, value: ListValue) -> None:
    writer.length(len(value))
    for run in value.runs(False):
        writer.strings(run)


def _read_list(reader: Reader, code: int, value: ListValue, count: int) -> None:
    elements = reader.strings(count) if code == rdb.LIST else _read_list_node(reader, code)
    if elements:
        value.extend(elements)


def _read_list_node(reader: Reader, code: int) -> list[bytes]:
    if code != rdb.LIST_OF_LISTPACKS:
        return decode_ziplist(reader.string())
    container = reader.length()
    contents = reader.string()
    if container == _PACKED_NODE:
        return decode_listpack(contents)
    if container == _PLAIN_NODE and contents:  # Only a very long element gets a node of its own.
        return [contents]
    raise CorruptDataError("a list node is empty or of an unknown kind")


LIST: Final = ValueType[ListValue](
    name="list",
    classes=(ListValue,),
    event_class=events.LIST,
    rdb_codes=(rdb.LIST, rdb.LIST_ZIPLIST, rdb.LIST_OF_ZIPLISTS, rdb.LIST_OF_LISTPACKS),
    write=_write_list,
    read=lambda reader, code: _read_in_steps(reader, code, ListValue(), _read_list),
    as_commands=lambda key, value: in_batches("RPUSH", key, iter(value)),
    digest_code=1,
    digest=in_order,
)


def _write_set(writer: Writer, value: SetValue) -> None:
    writer.length(len(value))
    writer.strings(value.members())


def _read_set(reader: Reader, code: int, value: SetValue, count: int) -> None:
    members = reader.strings(count) if code == rdb.SET else _UNPACKERS[code](reader.string())
    if value.add_many(members) != len(members):
        raise CorruptDataError("a set holds a member twice")


SET: Final = ValueType[SetValue](
    name="set",
    classes=(SetValue,),
    event_class=events.SET,
    rdb_codes=(rdb.SET, rdb.SET_INTSET, rdb.SET_LISTPACK),
    write=_write_set,
    read=lambda reader, code: _read_in_steps(reader, code, SetValue(), _read_set),
    as_commands=lambda key, value: in_batches("SADD", key, iter(value)),
    digest_code=2,
    digest=in_any_order,
)


def _write_hash(writer: Writer, value: HashValue) -> None:
    writer.length(len(value))
    writer.strings(value.flat())


def _read_hash(reader: Reader, code: int, value: HashValue, count: int) -> None:
    flat = reader.strings(count * 2) if code == rdb.HASH else _unpack_pairs(reader, code)
    if value.put_many(flat) * 2 != len(flat):
        raise CorruptDataError("a hash holds a field twice")


HASH: Final = ValueType[HashValue](
    name="hash",
    classes=(HashValue,),
    event_class=events.HASH,
    rdb_codes=(rdb.HASH, rdb.HASH_ZIPMAP, rdb.HASH_ZIPLIST, rdb.HASH_LISTPACK),
    write=_write_hash,
    read=lambda reader, code: _read_in_steps(reader, code, HashValue(), _read_hash),
    as_commands=lambda key, value: in_batches("HMSET", key, iter(value.flat())),
    digest_code=4,
    digest=lambda digest, value: pairs_in_any_order(digest, value.items()),
)


def _write_sorted_set(writer: Writer, value: SortedSetValue) -> None:
    writer.length(len(value))
    for member, score in value.items():
        writer.string(member)
        writer.double(score)


def _read_sorted_set(reader: Reader, code: int, value: SortedSetValue, count: int) -> None:
    members: list[bytes] = []
    scores: list[float] = []
    if code in _UNPACKERS:
        flat = _unpack_pairs(reader, code)
        members, scores = flat[::2], [_parse_score(text) for text in flat[1::2]]
    else:
        for _ in range(count):
            members.append(reader.string())
            scores.append(reader.double() if code == rdb.ZSET else _read_text_score(reader))
    for score in scores:
        if math.isnan(score):
            raise CorruptDataError("a score is not a number")
    expected = len(value) + len(members)
    value.put_many(members, scores)
    if len(value) != expected:
        raise CorruptDataError("a sorted set holds a member twice")


def _read_text_score(reader: Reader) -> float:
    size = reader.byte()
    return _parse_score(_SPECIAL_SCORES[size] if size in _SPECIAL_SCORES else reader.take(size))


def _parse_score(text: bytes) -> float:
    score = parse_float(text)
    if score is None:
        raise CorruptDataError("a score is not a number")
    return score


def _scores_and_members(value: SortedSetValue) -> Iterator[bytes]:
    """A generator function, since compiled code would turn a generator expression into a list."""
    for member, score in value.items():
        yield format_double(score)
        yield member


def _digest_sorted_set(digest: int, value: SortedSetValue) -> int:
    for member, score in value.items():
        digest = pairs_in_any_order(digest, [(member, _score_text(score))])
    return digest


def _score_text(score: float) -> bytes:
    """Unlike a reply, the digest has no special form for integers: 100000000 is 1e+8."""
    if not score or not score.is_integer():
        return format_double(score)
    mantissa, _, power = repr(abs(score)).partition("e")
    whole, _, fraction = mantissa.partition(".")
    digits = (whole + fraction).rstrip("0")
    exponent = int(power or "0") + len(whole) - 1
    if exponent + 1 - len(digits) <= _MOST_ZEROS_SPELLED_OUT:
        text = digits.ljust(exponent + 1, "0")
    else:
        text = f"{digits[0]}.{digits[1:]}".rstrip(".") + f"e+{exponent}"
    return (text if score > 0 else f"-{text}").encode()


SORTED_SET: Final = ValueType[SortedSetValue](
    name="zset",
    classes=(SortedSetValue,),
    event_class=events.ZSET,
    rdb_codes=(rdb.ZSET, rdb.ZSET_TEXT_SCORES, rdb.ZSET_ZIPLIST, rdb.ZSET_LISTPACK),
    write=_write_sorted_set,
    read=lambda reader, code: _read_in_steps(reader, code, SortedSetValue(), _read_sorted_set),
    as_commands=lambda key, value: in_batches("ZADD", key, _scores_and_members(value)),
    digest_code=3,
    digest=_digest_sorted_set,
)


def _unpack_pairs(reader: Reader, code: int) -> list[bytes]:
    flat = _UNPACKERS[code](reader.string())
    if len(flat) % 2:
        raise CorruptDataError("a field or member lacks its value")
    return flat


def _read_in_steps(
    reader: Reader, code: int, value: V, read_some: Callable[[Reader, int, V, int], None]
) -> Iterator[V | None]:
    """Have `read_some` fill `value`, by a packed string, a list node or a count of elements at a time."""
    total = 1 if code in _UNPACKERS else reader.length()
    in_nodes = code == rdb.LIST_OF_ZIPLISTS or code == rdb.LIST_OF_LISTPACKS
    done = 0
    while done < total:
        count = 1 if in_nodes else min(total - done, _ELEMENTS_PER_STEP)
        read_some(reader, code, value, count)
        done += count
        if done < total:
            # A table grows most cheaply while it is nearly empty, but the count may be false.
            value.reserve(min(total, done * _TRUSTED_GROWTH))
            yield None
    yield value
