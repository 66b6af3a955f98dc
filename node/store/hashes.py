"""The hash type: packed in order of insertion while small, then a table."""

from collections.abc import Iterator
from itertools import chain
from random import choice

from librt.strings import BytesWriter

from node.store import packing
from node.store.packing import EMPTY, LIMITS, PAIR_MARK, SEPARATOR
from node.store.table import Table
from node.store.unordered import Unordered
from node.store.value import bytes_memory


class HashValue(Unordered):
    """The packed form is `|field=value|field=value|`."""

    __slots__ = ()

    def get(self, field: bytes) -> bytes | None:
        table = self._table
        if table is not None:
            return table.get(field)
        packed = self._packed
        label = _label(field)
        offset = packed.find(label)
        if offset < 0:
            return None
        start = offset + len(label)
        return packing.unescape(packed[start : packed.find(SEPARATOR, start)])

    def put(self, field: bytes, value: bytes) -> bool:
        """Set a field, and return whether it is new."""
        table = self._table
        if table is None:
            if len(field) <= LIMITS.hash_max_listpack_value and len(value) <= LIMITS.hash_max_listpack_value:
                return self._put_packed(field, value)
            table = self._unpack()
        old = table.put(field, value)
        if old is not None:
            self._element_bytes += bytes_memory(len(value)) - bytes_memory(len(old))
            return False
        self._element_bytes += bytes_memory(len(field)) + bytes_memory(len(value))
        self._count += 1
        return True

    def put_many(self, flat: list[bytes]) -> int:
        """Set fields and values given in turn, and return how many fields are new."""
        before = self._count
        if before == 0 and self._table is None and self._pack_all(flat):
            return self._count
        for index in range(0, len(flat), 2):
            self.put(flat[index], flat[index + 1])
        return self._count - before

    def remove(self, field: bytes) -> bool:
        table = self._table
        if table is None:
            offset = self._packed.find(_label(field))
            if offset < 0:
                return False
            self._packed = packing.without(self._packed, offset)
        else:
            old = table.pop(field)
            if old is None:
                return False
            self._element_bytes -= bytes_memory(len(field)) + bytes_memory(len(old))
        self._count -= 1
        return True

    def flat(self) -> list[bytes]:
        """Fields and values in turn."""
        if self._table is None:
            return packing.unpack(self._packed.replace(PAIR_MARK, SEPARATOR))
        return list(chain.from_iterable(self._table.items()))

    def fields(self) -> list[bytes]:
        return self.flat()[::2] if self._table is None else list(self._table.keys())

    def values(self) -> list[bytes]:
        return self.flat()[1::2] if self._table is None else list(self._table.values())

    def items(self) -> Iterator[tuple[bytes, bytes]]:
        """Fields with their values. The hash must not change meanwhile."""
        if self._table is not None:
            return self._table.items()
        flat = self.flat()
        return zip(flat[::2], flat[1::2], strict=True)

    def with_values(self, fields: list[bytes]) -> list[bytes]:
        """Each of some existing fields, followed by its value."""
        value_of = dict(self.items()).get if self._table is None else self._table.get
        flat: list[bytes] = []
        for field in fields:
            value = value_of(field)
            assert value is not None
            flat.append(field)
            flat.append(value)
        return flat

    def random_field(self) -> bytes:
        return choice(self.fields()) if self._table is None else self._table.random_key()

    def scan(self, cursor: int, count: int) -> tuple[int, list[bytes]]:
        """The next cursor and some fields. A packed hash gives all of them at once."""
        return (0, self.fields()) if self._table is None else self._table.scan(cursor, count)

    def encoding(self) -> str:
        return "listpack" if self._table is None else "hashtable"

    def copy(self) -> "HashValue":
        twin = HashValue()
        twin._copy_from(self)
        return twin

    def _put_packed(self, field: bytes, value: bytes) -> bool:
        packed = self._packed
        label = _label(field)
        offset = packed.find(label)
        if offset >= 0:
            start = offset + len(label)
            self._packed = b"%b%b%b" % (
                packed[:start],
                packing.escape(value),
                packed[packed.find(SEPARATOR, start) :],
            )
            return False
        self._packed = b"%b%b%b%b" % (packed, label[1:], packing.escape(value), SEPARATOR)
        self._count += 1
        if self._count > LIMITS.hash_max_listpack_entries:
            self._unpack()
        return True

    def _pack_all(self, flat: list[bytes]) -> bool:
        """Fill an empty hash in one step, if the pairs fit the packed form and no field repeats."""
        count = len(flat) // 2
        if count > LIMITS.hash_max_listpack_entries or not packing.all_within(
            flat, LIMITS.hash_max_listpack_value
        ):
            return False
        fields: set[bytes] = set()
        writer = BytesWriter()
        writer.write(SEPARATOR)
        for index in range(0, len(flat), 2):
            fields.add(flat[index])
            writer.write(packing.escape(flat[index]))
            writer.write(PAIR_MARK)
            writer.write(packing.escape(flat[index + 1]))
            writer.write(SEPARATOR)
        if len(fields) < count:
            return False
        self._packed = writer.getvalue()
        self._count = count
        return True

    def _unpack(self) -> Table[bytes]:
        table: Table[bytes] = Table()
        for field, value in self.items():
            table.put(field, value)
            self._element_bytes += bytes_memory(len(field)) + bytes_memory(len(value))
        self._table = table
        self._packed = EMPTY
        return table


def _label(field: bytes) -> bytes:
    """What stands before a field's value in the packed form, and nowhere else."""
    return b"%b%b%b" % (SEPARATOR, packing.escape(field), PAIR_MARK)
