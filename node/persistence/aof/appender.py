"""Appends to the AOF's newest file, and knows how much of it is safe."""

import os
from time import time

import trio

from slotwise_kit.process import files


class Appender:
    """Owns one open file. Offsets are the write stream's.

    A write that fails is truncated away and kept for `retry`, so the file never ends inside a command.
    """

    def __init__(self, fd: int, offset: int) -> None:
        self._fd = fd
        self.size_bytes = os.fstat(fd).st_size
        self.written_offset = offset
        self.synced_offset = offset
        self.write_error = ""
        self.broken = ""  # Why the file can no longer be trusted. Only a rewrite helps.
        self.unwritten = bytearray()
        self._synced_bytes = self.size_bytes
        self._noted_s = 0

    @property
    def has_unsynced(self) -> bool:
        return self._synced_bytes < self.size_bytes

    def append(self, data: bytes, with_timestamp: bool) -> None:
        if with_timestamp and int(time()) != self._noted_s:
            self._noted_s = int(time())
            data = b"#TS:%d\r\n%b" % (self._noted_s, data)
        if self.unwritten or not self._write(data):
            self.unwritten += data

    def retry(self) -> None:
        if self.unwritten and self._write(bytes(self.unwritten)):
            self.unwritten.clear()

    def reached(self, offset: int) -> None:
        """Everything up to `offset` that is meant for the AOF has been given to `append`."""
        if not self.unwritten and not self.broken:
            self.written_offset = offset
            if not self.has_unsynced:
                self.synced_offset = offset

    def sync(self) -> None:
        if self.has_unsynced:
            self._synced(_sync_error(self._fd), self.size_bytes, self.written_offset)

    async def sync_in_thread(self) -> None:
        size_bytes, offset = self.size_bytes, self.written_offset
        try:
            fd = os.dup(self._fd)  # The file may be closed meanwhile.
        except OSError:
            self.sync()
            return
        try:
            self._synced(await trio.to_thread.run_sync(_sync_error, fd), size_bytes, offset)
        finally:
            os.close(fd)

    def close(self) -> None:
        os.close(self._fd)

    def _write(self, data: bytes) -> bool:
        if self.broken:
            return False
        try:
            files.write_all(self._fd, data)
        except OSError as error:
            self.write_error = str(error.strerror)
            try:
                os.ftruncate(self._fd, self.size_bytes)
            except OSError:
                self.broken = self.write_error
            return False
        self.size_bytes += len(data)
        self.write_error = ""
        return True

    def _synced(self, error: str, size_bytes: int, offset: int) -> None:
        # After a failed sync the kernel may drop the pages, and report success the next time.
        self.broken = self.broken or error
        if not self.broken:
            self._synced_bytes = max(self._synced_bytes, size_bytes)
            self.synced_offset = max(self.synced_offset, offset)


def _sync_error(fd: int) -> str:
    try:
        files.sync_data(fd)
    except OSError as error:
        return str(error.strerror)
    return ""
