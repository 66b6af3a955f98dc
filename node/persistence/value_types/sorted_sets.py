"""The record of sorted sets."""

import math
from collections.abc import Iterable, Iterator
from typing import Final

from node.persistence.errors import CorruptDataError
from node.persistence.rdb import format as rdb
from node.persistence.rdb.decode import read_in_steps, unpack_pairs
from node.persistence.rdb.reader import Reader
from node.persistence.rdb.writer import Writer
from node.persistence.value_types.digesting import pairs_in_any_order
from node.persistence.value_types.record import ValueType, in_batches
from node.store import events
from node.store.sorted_sets import SortedSetValue
from slotwise_kit.resp.numbers import format_double, parse_float

_SPECIAL_SCORES: Final = {253: b"nan", 254: b"inf", 255: b"-inf"}
_MOST_ZEROS_SPELLED_OUT: Final = 7


def _write(writer: Writer, value: SortedSetValue) -> None:
    writer.length(len(value))
    for member, score in value.items():
        writer.string(member)
        writer.double(score)


def _read(reader: Reader, code: int) -> Iterable[SortedSetValue | None]:
    if code == rdb.ZSET or code == rdb.ZSET_TEXT_SCORES:
        return read_in_steps(
            reader, SortedSetValue(), lambda value, count: _read_some(reader, code, value, count)
        )
    flat = unpack_pairs(reader, code)
    return [_add(SortedSetValue(), flat[::2], [_parse_score(text) for text in flat[1::2]])]


def _read_some(reader: Reader, code: int, value: SortedSetValue, count: int) -> SortedSetValue:
    members: list[bytes] = []
    scores: list[float] = []
    for _ in range(count):
        members.append(reader.string())
        scores.append(reader.double() if code == rdb.ZSET else _read_text_score(reader))
    return _add(value, members, scores)


def _read_text_score(reader: Reader) -> float:
    size = reader.byte()
    return _parse_score(_SPECIAL_SCORES[size] if size in _SPECIAL_SCORES else reader.take(size))


def _parse_score(text: bytes) -> float:
    score = parse_float(text)
    if score is None:
        raise CorruptDataError("a score is not a number")
    return score


def _add(value: SortedSetValue, members: list[bytes], scores: list[float]) -> SortedSetValue:
    for score in scores:
        if math.isnan(score):
            raise CorruptDataError("a score is not a number")
    expected = len(value) + len(members)
    value.put_many(members, scores)
    if len(value) != expected:
        raise CorruptDataError("a sorted set holds a member twice")
    return value


def _scores_and_members(value: SortedSetValue) -> Iterator[bytes]:
    """A generator function, since compiled code would turn a generator expression into a list."""
    for member, score in value.items():
        yield format_double(score)
        yield member


def _digest(digest: int, value: SortedSetValue) -> int:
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
    write=_write,
    read=_read,
    as_commands=lambda key, value: in_batches("ZADD", key, _scores_and_members(value)),
    digest_code=3,
    digest=_digest,
)
