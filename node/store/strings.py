"""Strings: plain bytes until a command edits one in place."""

from node.store.value import Stored, Value, WrongTypeError


class StringBuffer(Value):
    """A string that APPEND, SETRANGE and the bit commands can change without copying it."""

    __slots__ = ("data",)

    def __init__(self, initial: bytes = b"") -> None:
        super().__init__()
        self.data = bytearray(initial)

    def grow_to(self, length: int) -> None:
        """Pad with zero bytes, if the string is shorter."""
        if length > len(self.data):
            self.data.extend(bytes(length - len(self.data)))

    def encoding(self) -> str:
        return "raw"

    def is_empty(self) -> bool:
        return False

    def memory(self) -> int:
        return 128 + len(self.data)

    def copy(self) -> "StringBuffer":
        return StringBuffer(bytes(self.data))


def as_bytes(value: Stored) -> bytes:
    """A string's contents. Raises WrongTypeError for any other type."""
    if isinstance(value, bytes):
        return value
    if isinstance(value, StringBuffer):
        return bytes(value.data)
    raise WrongTypeError


def as_view(value: Stored) -> bytes | bytearray:
    """Like `as_bytes` but without a copy, so the result must be neither changed nor kept."""
    return value.data if isinstance(value, StringBuffer) else as_bytes(value)
