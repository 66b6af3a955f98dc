"""Reading an RDB file, a step at a time."""

from collections.abc import Iterator
from typing import Final

from mypy_extensions import mypyc_attr

from node.persistence.errors import CorruptDataError, UnsupportedDataError, excerpt
from node.persistence.rdb import format as rdb
from node.persistence.rdb.reader import Reader
from node.persistence.value_types.registry import type_with_code
from node.store.keyspace import NEVER, Keyspace
from node.store.value import Stored, Value

KEYS_PER_STEP: Final = 256
UNSET: Final = -1
_LEAST_BYTES_PER_KEY: Final = 16  # Caps a file's claimed key count by its size, so a lie costs little.


@mypyc_attr(allow_interpreted_subclasses=True)
class RdbScanner:
    """Decodes and checks a whole file, and keeps only its totals. KeyspaceLoader also keeps the keys."""

    def __init__(self, reader: Reader, verify_checksum: bool = True) -> None:
        self.reader = reader
        self.verify_checksum = verify_checksum
        self.keys_per_step = KEYS_PER_STEP
        self.version = 0
        self.aux: dict[bytes, bytes] = {}
        self.functions: list[bytes] = []
        self.key_count = 0
        self.empty_key_count = 0  # Old versions of Redis could save an emptied collection.
        self.has_checksum = False
        # These three come before the key that they describe.
        self.expires_at_ms = NEVER
        self.idle_s = UNSET
        self.frequency = UNSET
        self._key: bytes | None = None

    def steps(self) -> Iterator[None]:
        """Read to the end of the RDB, yielding every so often. Raises CorruptDataError, naming the place."""
        try:
            self._read_header()
            yield from self._read_records()
            self._read_checksum()
        except UnsupportedDataError as error:
            raise UnsupportedDataError(f"{error} {self._place()}") from None
        except CorruptDataError as error:
            raise CorruptDataError(f"{error} {self._place()}") from None

    def select_database(self, index: int) -> None:
        """The keys that follow belong to this database."""

    def expect_keys(self, count: int, with_deadlines: int) -> None:
        """The file says that this many follow."""

    def keep(self, key: bytes, value: Stored) -> None:
        """A key has been read."""

    def _place(self) -> str:
        within = "" if self._key is None else f", in key {excerpt(self._key)}"
        return f"(at offset {self.reader.offset}{within})"

    def _read_header(self) -> None:
        header = self.reader.take(rdb.HEADER_BYTES)
        for magic in rdb.MAGICS:
            if header.startswith(magic) and header[len(magic) :].isdigit():
                self.version = int(header[len(magic) :])
        if not self.version:
            raise CorruptDataError("Wrong signature: this is not an RDB file")

    def _read_records(self) -> Iterator[None]:
        reader = self.reader
        step_start_key = step_start_offset = 0
        while (kind := reader.byte()) != rdb.END_OF_FILE:
            if kind >= rdb.FIRST_OPCODE:
                self._read_opcode(kind)
                continue
            self._key = key = reader.string()
            if kind == rdb.STRING:  # Most keys: worth sparing the calls through their record.
                self.keep(key, reader.string())
            else:
                value: Value | None
                for value in type_with_code(kind).read(reader, kind):
                    if value is None:
                        yield None
                    elif value.is_empty():
                        self.empty_key_count += 1
                    else:
                        self.keep(key, value)
            self._end_key()
            # A new chunk ends the step too, since a few large strings are a step's worth of work.
            if (
                self.key_count - step_start_key >= self.keys_per_step
                or reader.chunk_offset != step_start_offset
            ):
                step_start_key, step_start_offset = self.key_count, reader.chunk_offset
                yield

    def _end_key(self) -> None:
        self.key_count += 1
        self._key = None
        self.expires_at_ms = NEVER
        self.idle_s = self.frequency = UNSET

    def _read_opcode(self, opcode: int) -> None:
        reader = self.reader
        if opcode == rdb.EXPIRES_AT_MS:
            self.expires_at_ms = max(reader.signed(8), 0)
        elif opcode == rdb.EXPIRES_AT_S:
            self.expires_at_ms = max(reader.signed(4), 0) * 1000
        elif opcode == rdb.IDLE:
            self.idle_s = reader.length()
        elif opcode == rdb.FREQUENCY:
            self.frequency = reader.byte()
        elif opcode == rdb.SELECT_DB:
            self.select_database(reader.length())
        elif opcode == rdb.AUX:
            name = reader.string()
            self.aux[name] = reader.string()
        elif opcode == rdb.FUNCTION:
            self.functions.append(reader.string())
        elif opcode == rdb.RESIZE_DB:
            most = (reader.size - reader.offset) // _LEAST_BYTES_PER_KEY
            self.expect_keys(min(reader.length(), most), min(reader.length(), most))
        elif opcode == rdb.SLOT_INFO:
            for _ in range(3):
                reader.length()  # Hints for sizing a slot's tables.
        else:
            raise rdb.unsupported(opcode)

    def _read_checksum(self) -> None:
        if self.version < rdb.FIRST_VERSION_WITH_CHECKSUM:
            return
        actual = self.reader.checksum()
        stored = int.from_bytes(self.reader.take(8), "little")
        self.has_checksum = stored != 0
        if self.has_checksum and self.verify_checksum and stored != actual:
            raise CorruptDataError(
                f"RDB CRC error: the file says {stored:#x} but its contents give {actual:#x}"
            )


class KeyspaceLoader(RdbScanner):
    """Adds a file's keys to `keyspace`, expired or not: only the caller knows who may remove them."""

    def __init__(self, reader: Reader, keyspace: Keyspace, verify_checksum: bool = True) -> None:
        super().__init__(reader, verify_checksum)
        self.keyspace = keyspace
        self.may_replace = False
        self._db = keyspace.databases[0]
        self._is_sized = False  # Only the first hint is taken, or many false ones would add up.

    def select_database(self, index: int) -> None:
        count = len(self.keyspace.databases)
        if index >= count:
            raise UnsupportedDataError(f"the data uses database {index}, but `databases` allows only {count}")
        self._db = self.keyspace.databases[index]

    def expect_keys(self, count: int, with_deadlines: int) -> None:
        if not self._is_sized and self._db.key_count() == 0:
            self._is_sized = True
            self._db.reserve(count, with_deadlines)

    def keep(self, key: bytes, value: Stored) -> None:
        if not self._db.load(key, value, self.expires_at_ms) and not self.may_replace:
            raise CorruptDataError("a key is stored twice")
        if self.keyspace.usage is not None:
            self._db.restore_usage(key, self.idle_s, self.frequency)
