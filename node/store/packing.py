"""The packed form of small collections: all elements in one bytes object.

An element as a Python object costs some 50 bytes beyond its content; packed, it costs one. Elements
lie between separators, `|a|b|c|`, and never contain one, so `bytes.find` and `bytes.split` do the
searching and unpacking at C speed. The reserved bytes do not occur in UTF-8, so text needs no escaping.
"""

from typing import Final

from node.store.value import bytes_memory

SEPARATOR: Final = b"\xff"
PAIR_MARK: Final = b"\xfe"  # Stands between a hash's field and its value.
EMPTY: Final = SEPARATOR

_ESCAPE: Final = b"\xfd"
_VALUE_OBJECT_BYTES: Final = 96


class PackingLimits:
    """How large a collection may be and stay packed. Each is the directive of the same name."""

    def __init__(self) -> None:
        self.hash_max_listpack_entries = 512
        self.hash_max_listpack_value = 64
        self.list_max_listpack_size = -2
        self.set_max_intset_entries = 512
        self.set_max_listpack_entries = 128
        self.set_max_listpack_value = 64
        self.zset_max_listpack_entries = 128
        self.zset_max_listpack_value = 64


# One for the process, which serves one node: values are too many to each carry a reference.
LIMITS: Final = PackingLimits()


def escape(element: bytes) -> bytes:
    if 0xFF in element or 0xFE in element or 0xFD in element:
        return element.replace(_ESCAPE, b"\xfd0").replace(PAIR_MARK, b"\xfd1").replace(SEPARATOR, b"\xfd2")
    return element


def unescape(escaped: bytes) -> bytes:
    if 0xFD in escaped:
        return escaped.replace(b"\xfd2", SEPARATOR).replace(b"\xfd1", PAIR_MARK).replace(b"\xfd0", _ESCAPE)
    return escaped


def pack(elements: list[bytes]) -> bytes:
    if not elements:
        return EMPTY
    joined = SEPARATOR.join(elements)
    if 0xFD in joined or 0xFE in joined or joined.count(SEPARATOR) >= len(elements):
        joined = SEPARATOR.join([escape(element) for element in elements])
    return enclose(joined)


def unpack(packed: bytes) -> list[bytes]:
    elements = packed.split(SEPARATOR)[1:-1]
    return [unescape(element) for element in elements] if 0xFD in packed else elements


def unpack_range(packed: bytes, start: int, stop: int) -> list[bytes]:
    """The elements at `start` up to `stop`, which must be within bounds."""
    elements = packed[offset_of(packed, start) + 1 :].split(SEPARATOR, stop - start)
    elements.pop()
    return [unescape(element) for element in elements] if 0xFD in packed else elements


def enclose(escaped: bytes) -> bytes:
    return b"%b%b%b" % (SEPARATOR, escaped, SEPARATOR)


def find(packed: bytes, element: bytes) -> int:
    """The offset of the separator before an element, or -1."""
    return packed.find(enclose(escape(element)))


def offset_of(packed: bytes, index: int) -> int:
    """The offset of the separator before the element at `index`."""
    return packed.replace(SEPARATOR, PAIR_MARK, index).find(SEPARATOR) if index else 0


def without(packed: bytes, offset: int) -> bytes:
    """Leave out the element that follows the separator at `offset`."""
    return packed[:offset] + packed[packed.find(SEPARATOR, offset + 1) :]


def total_length(elements: list[bytes]) -> int:
    total = 0
    for element in elements:
        total += len(element)
    return total


def all_within(elements: list[bytes], max_length: int) -> bool:
    return all(len(element) <= max_length for element in elements)


def packed_memory(packed: bytes) -> int:
    """What a value takes while it holds nothing but this."""
    return _VALUE_OBJECT_BYTES + bytes_memory(len(packed))
