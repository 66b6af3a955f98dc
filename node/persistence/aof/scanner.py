"""Splitting the commands of an append-only file, and telling a cut tail from damage.

A crash can leave the last command unfinished, or the last blocks filled with zeros. Such a tail
was never acknowledged as durable and can go. Anything else that does not parse is damage.
"""

import os
from typing import Final

from node.persistence.errors import BadFormatError

CHUNK_BYTES: Final = 256 * 1024
MAX_HEADER_BYTES: Final = 24  # "$", a 64-bit number and CRLF.
# How hard to look for whole commands behind one that seems to be cut.
LOOK_BACK_BYTES: Final = 1024 * 1024
LOOK_BACK_CANDIDATES: Final = 64

_ARRAY: Final = 42  # *
_BULK: Final = 36  # $
_ANNOTATION: Final = 35  # #
_TIMESTAMP: Final = b"#TS:"


class CommandScanner:
    """Reads commands from the bytes `start` to `size` of the open file `fd`, which stays the caller's."""

    def __init__(self, fd: int, start: int, size: int) -> None:
        self._fd = fd
        self._end = _end_before_zeros(fd, start, size)
        self._chunk = b""
        self._chunk_offset = start
        self._position = 0
        self._missing_bytes = 0
        self.timestamp_s = 0  # From the latest annotation.
        self.sound_bytes = start  # Where the last whole command or transaction ends.
        self.in_transaction = False

    @property
    def offset(self) -> int:
        return self._chunk_offset + self._position

    def next_command(self) -> list[bytes] | None:
        """The next whole command, or None at the end. Raises BadFormatError."""
        while True:
            args = self._parse()
            if args is None:
                if not self._refill():
                    self._rule_out_a_damaged_length()
                    return None
                continue
            if len(args) == 1:
                self._follow_transaction(args[0].upper())
            if not self.in_transaction:
                self.sound_bytes = self._chunk_offset + self._position
            if args:
                return args

    def describe_tail(self) -> str:
        """What lies past `sound_bytes`, once the commands have run out."""
        if self.in_transaction:
            return "it ends in an unfinished MULTI"
        return "it ends in zeros" if self.sound_bytes == self._end else "it ends in an unfinished command"

    def _follow_transaction(self, name: bytes) -> None:
        if name == b"MULTI" or name == b"EXEC":
            if self.in_transaction == (name == b"MULTI"):
                raise BadFormatError(self.sound_bytes)
            self.in_transaction = not self.in_transaction

    def _parse(self) -> list[bytes] | None:
        """Take one command, or an annotation as an empty list. None if the chunk ends first."""
        chunk = self._chunk
        size = len(chunk)
        position = self._position
        self._missing_bytes = 0
        if position < size and chunk[position] == _ANNOTATION:
            return self._parse_annotation()
        args: list[bytes] = []
        count = -1
        while len(args) != count:
            if position >= size:
                return None
            if chunk[position] != (_ARRAY if count < 0 else _BULK):
                raise BadFormatError(self.offset)
            line_end = chunk.find(b"\r\n", position, position + MAX_HEADER_BYTES)
            if line_end < 0:
                self._check_cut_header(chunk[position + 1 : position + MAX_HEADER_BYTES])
                return None
            digits = chunk[position + 1 : line_end]
            if not digits.isdigit():
                raise BadFormatError(self.offset)
            position = line_end + 2
            if count < 0:
                count = int(digits)
                continue
            end = position + int(digits)
            if end + 2 > size:
                self._missing_bytes = end + 2 - size
                return None
            if chunk[end] != 13 or chunk[end + 1] != 10:
                raise BadFormatError(self.offset)
            args.append(chunk[position:end])
            position = end + 2
        if not args:
            raise BadFormatError(self.offset)
        self._position = position
        return args

    def _check_cut_header(self, rest: bytes) -> None:
        if len(rest) >= MAX_HEADER_BYTES - 1 or (rest and not rest.removesuffix(b"\r").isdigit()):
            raise BadFormatError(self.offset)

    def _parse_annotation(self) -> list[bytes] | None:
        line_end = self._chunk.find(b"\n", self._position)
        if line_end < 0:
            return None
        line = self._chunk[self._position : line_end].rstrip()
        if line.startswith(_TIMESTAMP):
            digits = line[len(_TIMESTAMP) :]
            if not digits.isdigit() or len(digits) > MAX_HEADER_BYTES:
                raise BadFormatError(self.offset)
            self.timestamp_s = int(digits)
        self._position = line_end + 1
        return []

    def _refill(self) -> bool:
        """Read on. False if the file cannot complete the command at the cursor."""
        read_from = self._chunk_offset + len(self._chunk)
        remaining = self._end - read_from
        if remaining <= 0 or self._missing_bytes > remaining:
            return False
        kept = self._chunk[self._position :]
        # Doubling keeps the reparsing of a command with millions of arguments linear.
        wanted = min(remaining, max(CHUNK_BYTES, self._missing_bytes, len(kept)))
        more = os.pread(self._fd, wanted, read_from)
        self._chunk = kept + more
        self._chunk_offset += self._position
        self._position = 0
        return bool(more)

    def _rule_out_a_damaged_length(self) -> None:
        """Refuse a "cut" command if the file ends with a whole one.

        One wrong digit in a length makes the rest of the file look like an unfinished value.
        Trimming that would drop every later write.
        """
        start = max(self.offset, self._end - LOOK_BACK_BYTES)
        tail = os.pread(self._fd, self._end - start, start)
        candidate = len(tail)
        for _ in range(LOOK_BACK_CANDIDATES):
            candidate = tail.rfind(b"\r\n*", 0, candidate)
            if candidate < 0:
                return
            if self._is_one_command(tail[candidate + 2 :]):
                raise BadFormatError(self.offset)

    def _is_one_command(self, data: bytes) -> bool:
        probe = CommandScanner(self._fd, 0, 0)
        probe._chunk = data
        try:
            return probe._parse() is not None and probe._position == len(data)
        except BadFormatError:
            return False


def _end_before_zeros(fd: int, start: int, end: int) -> int:
    """Commands end in a line feed, so zeros at the end of a file are never part of a whole one."""
    while end > start:
        block_start = max(start, end - CHUNK_BYTES)
        kept = len(os.pread(fd, end - block_start, block_start).rstrip(b"\0"))
        if kept:
            return block_start + kept
        end = block_start
    return start
