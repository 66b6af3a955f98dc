"""Keeps a script's line numbers in the errors of `return redis.call(...)` and its like.

A tail call to a Lua function discards the caller's frame, while one to a C function keeps it. Redis's
libraries are C and ours are Lua, so their errors would lose the line. This turns such tail calls into plain
ones in the compiled chunk. A script's calls to its own functions stay as they are, so that tail recursion
still takes no stack.
"""

import struct
from array import array

_HEADER_BYTES = 12
_INT = struct.Struct("i")
_SIZE = struct.Struct("N")
_PROTOTYPE_FIXED_BYTES = 12  # Two line numbers and four one-byte counts.
_BOOLEAN, _NUMBER, _STRING = 1, 3, 4

# An instruction has its opcode in bits 0-5, register A in bits 6-13 and operand C in bits 14-22.
_MOVE, _GET_UPVALUE, _GET_GLOBAL, _SELF, _CALL, _TAIL_CALL, _SET_LIST, _CLOSURE = 0, 4, 5, 11, 28, 29, 34, 36
_STARTS_A_CALLEE = frozenset({_MOVE, _GET_UPVALUE, _GET_GLOBAL, _SELF, _CALL, _CLOSURE})
_MAX_LOOKBACK = 1000


def keep_caller_frames(bytecode: bytes) -> bytes:
    """Rewrite the output of Lua 5.1's `string.dump`."""
    chunk = _Chunk(bytecode)
    chunk.rewrite_function(is_main=True)
    return bytes(chunk.data)


class _Chunk:
    def __init__(self, bytecode: bytes) -> None:
        self.data = bytearray(bytecode)
        self._at = _HEADER_BYTES

    def rewrite_function(self, is_main: bool) -> None:
        self._skip_string()
        self._at += _PROTOTYPE_FIXED_BYTES
        code_bytes = 4 * self._read(_INT)
        code = array("I", self.data[self._at : self._at + code_bytes])
        _rewrite_code(code, is_main)
        self.data[self._at : self._at + code_bytes] = code.tobytes()
        self._at += code_bytes
        self._skip_constants()
        for _ in range(self._read(_INT)):
            self.rewrite_function(is_main=False)
        self._skip_debug_information()

    def _read(self, layout: struct.Struct) -> int:
        self._at += layout.size
        return int(layout.unpack_from(self.data, self._at - layout.size)[0])

    def _skip_string(self) -> None:
        length = self._read(_SIZE)
        self._at += length

    def _skip_constants(self) -> None:
        for _ in range(self._read(_INT)):
            kind = self.data[self._at]
            self._at += {_BOOLEAN: 2, _NUMBER: 9}.get(kind, 1)
            if kind == _STRING:
                self._skip_string()

    def _skip_debug_information(self) -> None:
        lines = self._read(_INT)
        self._at += lines * _INT.size
        for _ in range(self._read(_INT)):  # Local variables: a name, and where each begins and ends.
            self._skip_string()
            self._at += 2 * _INT.size
        for _ in range(self._read(_INT)):  # The names of upvalues.
            self._skip_string()


def _rewrite_code(code: "array[int]", is_main: bool) -> None:
    for at, instruction in enumerate(code):
        if (
            instruction & 63 == _TAIL_CALL
            and not _is_operand(code, at)
            and (is_main or _calls_global(code, at))
        ):
            code[at] = instruction - _TAIL_CALL + _CALL  # The RETURN that a plain call needs is always there.


def _is_operand(code: "array[int]", at: int) -> bool:
    """The word after a SETLIST whose C is 0 is a number, whatever instruction it looks like."""
    return code[at - 1] & 63 == _SET_LIST and not code[at - 1] >> 14 & 511


def _calls_global(code: "array[int]", at: int) -> bool:
    """Whether the callee came from a global, and so from a library: scripts cannot define globals."""
    register = code[at] >> 6 & 255
    for earlier in reversed(code[max(at - _MAX_LOOKBACK, 0) : at]):
        if earlier >> 6 & 255 == register and earlier & 63 in _STARTS_A_CALLEE:
            return earlier & 63 == _GET_GLOBAL
    return False
