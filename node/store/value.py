"""What the keyspace needs from a value of any type."""

from typing import Final, TypeAlias

from mypy_extensions import mypyc_attr

_BYTES_HEADER: Final = 33
_ALLOCATION_STEP: Final = 16
_MAX_EMBEDDED_BYTES: Final = 44
_INT64_LIMIT: Final = 9223372036854775808
_INT64_MAX_CHARS: Final = 20
_ALWAYS_INT64_DIGITS: Final = 18


@mypyc_attr(native_class=False)
class WrongTypeError(Exception):
    def __str__(self) -> str:
        return "WRONGTYPE Operation against a key holding the wrong kind of value"


@mypyc_attr(allow_interpreted_subclasses=True)
class Disposable:
    """Something so large that freeing it at once could pause the node."""

    __slots__ = ()

    def dismantle(self) -> bool:
        """Free a part, in well under a millisecond. Return True once little is left.

        After the first call, the object must not be used for anything else.
        """
        return True


@mypyc_attr(allow_interpreted_subclasses=True)
class Value(Disposable):
    """Any value but a plain string, which is stored as bytes. Subclasses hide their representation."""

    __slots__ = ("accounted_bytes",)

    def __init__(self) -> None:
        self.accounted_bytes = 0  # What `memory` gave when the keyspace last asked.

    def encoding(self) -> str:
        """As OBJECT ENCODING gives it."""
        raise NotImplementedError

    def is_empty(self) -> bool:
        """Whether the key should be removed. Never true of a stream or a string."""
        raise NotImplementedError

    def memory(self) -> int:
        """An estimate of the resident bytes, in constant time."""
        raise NotImplementedError

    def copy(self) -> "Value":
        raise NotImplementedError

    def reserve(self, count: int) -> None:
        """Prepare for growing to this many elements, if that saves time."""


Stored: TypeAlias = bytes | Value


def bytes_memory(length: int) -> int:
    """What a bytes object of this length takes from the allocator."""
    return (length + _BYTES_HEADER + _ALLOCATION_STEP - 1) // _ALLOCATION_STEP * _ALLOCATION_STEP


def encoding(value: Stored) -> str:
    """All unedited strings are kept alike; they get the name that Redis would give the same contents."""
    if not isinstance(value, bytes):
        return value.encoding()
    if len(value) > _MAX_EMBEDDED_BYTES:
        return "raw"
    return "int" if is_integer(value) else "embstr"


def is_integer(text: bytes) -> bool:
    """Whether this is a signed 64-bit integer in its one canonical spelling."""
    if len(text) > _INT64_MAX_CHARS:
        return False
    digits = text.removeprefix(b"-")
    if not digits.isdigit() or (digits.startswith(b"0") and text != b"0"):
        return False
    return len(digits) <= _ALWAYS_INT64_DIGITS or -_INT64_LIMIT <= int(text) < _INT64_LIMIT
