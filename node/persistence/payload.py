"""DUMP payloads: one value in RDB form, then the RDB version and a CRC-64."""

import io
from typing import Final

from node.persistence.errors import BadFooterError, CorruptDataError
from node.persistence.rdb import format as rdb
from node.persistence.rdb.reader import Reader
from node.persistence.rdb.save import write_functions
from node.persistence.rdb.writer import Writer
from node.persistence.value_types.registry import type_of, type_with_code
from node.store.value import Stored

_CHECKSUM_BYTES: Final = 8
_FOOTER_BYTES: Final = 2 + _CHECKSUM_BYTES


def dump_value(value: Stored, compress: bool = True) -> bytes:
    chunks: list[bytes] = []
    writer = Writer(chunks.append, compress)
    record = type_of(value)
    writer.byte(record.rdb_codes[0])
    record.write(writer, value)
    return _sealed(writer, chunks)


def serialized_bytes(value: Stored, compress: bool) -> int:
    """What the value alone takes in a snapshot, without the byte for its type."""
    return len(dump_value(value, compress)) - 1 - _FOOTER_BYTES


def restore_value(payload: bytes, verify_checksum: bool = True) -> Stored:
    """Raises BadFooterError, or another CorruptDataError."""
    reader = _opened(payload, verify_checksum)
    code = reader.byte()
    steps: list[Stored | None] = list(type_with_code(code).read(reader, code))
    value = steps[-1]
    if value is None or (not isinstance(value, bytes) and value.is_empty()):
        raise CorruptDataError("the value is empty")
    return value


def dump_functions(sources: list[bytes]) -> bytes:
    chunks: list[bytes] = []
    writer = Writer(chunks.append, compress=True)
    write_functions(writer, sources)
    return _sealed(writer, chunks)


def restore_functions(payload: bytes) -> list[bytes]:
    """The libraries' sources. Raises BadFooterError, or another CorruptDataError."""
    reader = _opened(payload, verify_checksum=True)
    sources: list[bytes] = []
    while reader.offset < reader.size:
        if reader.byte() != rdb.FUNCTION:
            raise CorruptDataError("given type is not a function")
        sources.append(reader.string())
    return sources


def _sealed(writer: Writer, chunks: list[bytes]) -> bytes:
    writer.signed(rdb.WRITTEN_VERSION, 2)
    writer.finish()
    return b"".join(chunks)


def _opened(payload: bytes, verify_checksum: bool) -> Reader:
    """Any RDB version is accepted, since the type that follows decides whether the value can be read."""
    if len(payload) < _FOOTER_BYTES:
        raise BadFooterError("the payload is too short")
    stored = int.from_bytes(payload[-_CHECKSUM_BYTES:], "little")
    if verify_checksum and stored != rdb.crc64(payload[:-_CHECKSUM_BYTES]):
        raise BadFooterError("the payload's checksum is wrong")
    return Reader(io.BytesIO(payload).read, len(payload) - _FOOTER_BYTES)
