"""The writes made during a replica's full sync. Redis: `feedReplicationBuffer` in replication.c."""

import os
import tempfile
from typing import IO, Final

MEMORY_BYTES: Final = 4 * 1024 * 1024


class SpoolFullError(OSError):
    """The spool has reached its limit."""


class Spool:
    """A queue of bytes whose older part goes to a nameless file, which no crash can leave behind.

    Redis keeps these writes in the replica's output buffer, so a long sync under steady writes overflows
    it and starts again, for ever.
    """

    def __init__(self, limit_bytes: int) -> None:
        self._limit_bytes = limit_bytes
        self._newest = bytearray()
        self._file: IO[bytes] | None = None
        self._read_at = 0
        self._written_to = 0

    def __len__(self) -> int:
        return self._written_to - self._read_at + len(self._newest)

    def append(self, data: bytes) -> None:
        """Raises OSError if the limit is reached or the disk is full. The spool is then of no use."""
        self._newest += data
        if len(self._newest) < MEMORY_BYTES:
            return
        if self._written_to + len(self._newest) > self._limit_bytes:
            raise SpoolFullError(f"more than {self._limit_bytes} bytes of writes arrived")
        if self._file is None:
            self._file = tempfile.TemporaryFile(dir=".", buffering=0)  # noqa: SIM115
        while self._newest:
            count = os.pwrite(self._file.fileno(), self._newest, self._written_to)
            self._written_to += count
            del self._newest[:count]

    def take(self, max_bytes: int) -> bytes:
        """Remove and return the oldest bytes."""
        if self._file is None:
            data = bytes(self._newest[:max_bytes])
            del self._newest[:max_bytes]
            return data
        data = os.pread(self._file.fileno(), max_bytes, self._read_at)
        self._read_at += len(data)
        if self._read_at == self._written_to:
            self.close()
        return data

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
        self._file = None
        self._read_at = self._written_to = 0
