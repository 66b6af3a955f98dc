"""Finds the record of a value, or of an RDB type code."""

from typing import Any, Final

from node.persistence.rdb.format import unsupported
from node.persistence.value_types.collections import HASH, LIST, SET, SORTED_SET
from node.persistence.value_types.record import ValueType
from node.persistence.value_types.streams import STREAM
from node.persistence.value_types.strings import STRING
from node.store.value import Stored

_BY_CLASS: Final[dict[type, ValueType[Any]]] = {}
_BY_CODE: Final[dict[int, ValueType[Any]]] = {}


def register(*records: ValueType[Any]) -> None:
    for record in records:
        assert _BY_CODE.keys().isdisjoint(record.rdb_codes), f"an RDB code of {record.name} is taken"
        _BY_CLASS.update(dict.fromkeys(record.classes, record))
        _BY_CODE.update(dict.fromkeys(record.rdb_codes, record))


def type_of(value: Stored) -> ValueType[Any]:
    record = _BY_CLASS.get(type(value))
    if record is None:
        raise TypeError(f"no value type is registered for {type(value).__name__}")
    return record


def type_names() -> set[str]:
    return {record.name for record in _BY_CLASS.values()}


def type_with_code(code: int) -> ValueType[Any]:
    """Raises UnsupportedDataError."""
    record = _BY_CODE.get(code)
    if record is None:
        raise unsupported(code)
    return record


register(STRING, LIST, SET, SORTED_SET, HASH, STREAM)
