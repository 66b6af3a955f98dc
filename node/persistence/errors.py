"""What can be wrong with stored data."""

from typing import Final

from slotwise_kit.resp.words import quote

_MAX_QUOTED_BYTES: Final = 80


class CorruptDataError(Exception):
    """Stored bytes cannot be loaded. The message says why, and where if that is known."""


class UnsupportedDataError(CorruptDataError):
    """The bytes may be sound, but hold something that a node has no type for."""


class BadFooterError(CorruptDataError):
    """A DUMP payload's version or checksum is wrong."""


class BadFormatError(CorruptDataError):
    """The bytes at `offset` of an AOF are no command, and no cut tail either."""

    def __init__(self, offset: int) -> None:
        super().__init__(f"no valid command at offset {offset}")
        self.offset = offset


def describe(error: Exception) -> str:
    """The reason for a failure, without the number that OSError puts before it."""
    if not isinstance(error, OSError) or not error.strerror:
        return str(error)
    return f"{error.filename} cannot be used: {error.strerror}" if error.filename else error.strerror


def excerpt(stored: bytes) -> str:
    """The start of some stored bytes, quoted for a message."""
    return quote(stored[:_MAX_QUOTED_BYTES]).decode() + ("..." if len(stored) > _MAX_QUOTED_BYTES else "")
