"""One file of an AOF, opened for reading: an RDB, commands, or an RDB followed by commands."""

import os
from itertools import count
from typing import BinaryIO, Final

from node.persistence.aof.scanner import CommandScanner
from node.persistence.rdb.format import HEADER_BYTES, MAGICS
from node.persistence.rdb.reader import Reader
from slotwise_kit.process import files

_COPY_BYTES: Final = 1024 * 1024


class PartFile:
    def __init__(self, file: BinaryIO) -> None:
        self._fd = file.fileno()
        self.size = os.fstat(self._fd).st_size
        self.starts_with_rdb = os.pread(self._fd, HEADER_BYTES, 0).startswith(MAGICS)
        self.reader = Reader(file.read, self.size)

    def commands(self) -> CommandScanner:
        """The commands that follow whatever has been taken from `reader`."""
        return CommandScanner(self._fd, self.reader.offset, self.size)


def trim(path: str, kept_bytes: int) -> str:
    """Cut a file short, having first saved the rest beside it. Return that file's path."""
    names = (f"{path}.trimmed-{number}" for number in count(1))
    side_path = next(name for name in names if not os.path.exists(name))
    with open(path, "r+b") as file:
        file.seek(kept_bytes)
        _copy_durably(file, side_path)
        file.truncate(kept_bytes)
        files.sync_data(file.fileno())
    return side_path


def _copy_durably(source: BinaryIO, path: str) -> None:
    fd = files.create(path)
    try:
        while chunk := source.read(_COPY_BYTES):
            files.write_all(fd, chunk)
        files.sync_data(fd)
        files.sync_folder(os.path.dirname(path))
    except OSError:
        files.remove(path)
        raise
    finally:
        os.close(fd)
