"""The set type: packed while small, then a table.

A packed set of integers alone is what Redis calls an intset. It may hold more members, and gives them
in numeric order; any other packed set gives them in order of insertion.
"""

from collections.abc import Iterator
from random import randrange
from typing import Final

from node.store import packing
from node.store.packing import EMPTY, LIMITS, SEPARATOR
from node.store.table import Table
from node.store.unordered import Unordered
from node.store.value import bytes_memory, is_integer

_PRESENT: Final = b""  # Every member's value in the table.


class SetValue(Unordered):
    __slots__ = ("_is_intset",)

    def __init__(self) -> None:
        super().__init__()
        self._is_intset = True

    def __iter__(self) -> Iterator[bytes]:
        """The set must not change meanwhile."""
        return iter(self.members()) if self._table is None else self._table.keys()

    def contains(self, member: bytes) -> bool:
        table = self._table
        return packing.find(self._packed, member) >= 0 if table is None else table.get(member) is not None

    def add(self, member: bytes) -> bool:
        """Return whether the member is new."""
        table = self._table
        if table is None:
            if packing.find(self._packed, member) >= 0:
                return False
            if self._make_packed_room(member):
                self._packed = b"%b%b%b" % (self._packed, packing.escape(member), SEPARATOR)
                self._count += 1
                return True
            table = self._unpack()
        if table.put(member, _PRESENT) is not None:
            return False
        self._element_bytes += bytes_memory(len(member))
        self._count += 1
        return True

    def add_many(self, members: list[bytes]) -> int:
        """Return how many of the members are new."""
        before = self._count
        if before == 0 and self._table is None and self._pack_all(members):
            return self._count
        for member in members:
            self.add(member)
        return self._count - before

    def remove(self, member: bytes) -> bool:
        table = self._table
        if table is None:
            offset = packing.find(self._packed, member)
            if offset < 0:
                return False
            self._packed = packing.without(self._packed, offset)
        elif table.pop(member) is None:
            return False
        else:
            self._element_bytes -= bytes_memory(len(member))
        self._count -= 1
        return True

    def members(self) -> list[bytes]:
        if self._table is not None:
            return list(self._table.keys())
        members = packing.unpack(self._packed)
        if self._is_intset:
            members.sort(key=int)
        return members

    def random_member(self) -> bytes:
        if self._table is not None:
            return self._table.random_key()
        index = randrange(self._count)
        return packing.unpack_range(self._packed, index, index + 1)[0]

    def scan(self, cursor: int, count: int) -> tuple[int, list[bytes]]:
        """The next cursor and some members. A packed set gives all of them at once."""
        return (0, self.members()) if self._table is None else self._table.scan(cursor, count)

    def encoding(self) -> str:
        if self._table is not None:
            return "hashtable"
        return "intset" if self._is_intset else "listpack"

    def copy(self) -> "SetValue":
        twin = SetValue()
        twin._copy_from(self)
        twin._is_intset = self._is_intset
        return twin

    def _make_packed_room(self, member: bytes) -> bool:
        """Whether the set can take this new member and stay packed. It may cease to be an intset."""
        if self._is_intset:
            if is_integer(member) and LIMITS.set_max_intset_entries > 0:
                return self._count < LIMITS.set_max_intset_entries
            members = self.members()
            if not packing.all_within(members, LIMITS.set_max_listpack_value):
                return False
            self._packed = packing.pack(members)
            self._is_intset = False
        return self._count < LIMITS.set_max_listpack_entries and len(member) <= LIMITS.set_max_listpack_value

    def _pack_all(self, members: list[bytes]) -> bool:
        """Fill an empty set in one step, if the members fit a packed form."""
        count = len(members)
        is_intset = _fit_intset(members)
        if not is_intset and not (
            count <= LIMITS.set_max_listpack_entries
            and packing.all_within(members, LIMITS.set_max_listpack_value)
        ):
            return False
        distinct = list(dict.fromkeys(members))
        self._packed = packing.pack(distinct)
        self._count = len(distinct)
        self._is_intset = is_intset
        return True

    def _unpack(self) -> Table[bytes]:
        table: Table[bytes] = Table()
        for member in packing.unpack(self._packed):
            table.put(member, _PRESENT)
            self._element_bytes += bytes_memory(len(member))
        self._table = table
        self._packed = EMPTY
        return table


def in_set_order(members: list[bytes]) -> list[bytes]:
    """Different members, in the order in which a set of them would give them."""
    return sorted(members, key=int) if _fit_intset(members) else members


def _fit_intset(members: list[bytes]) -> bool:
    return len(members) <= LIMITS.set_max_intset_entries and all(is_integer(member) for member in members)
