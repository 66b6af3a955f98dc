"""The scripts that EVAL and SCRIPT LOAD have seen, by SHA-1."""

from collections.abc import Callable
from typing import Final, NamedTuple

from node.scripting.flags import read_script_header
from node.scripting.interpreter import Interpreter, LuaFunction, sha1_hex

# A client that writes values into its scripts would otherwise fill the interpreter's memory for everyone.
MAX_COMPILED_SCRIPTS: Final = 2000
_ENTRY_BYTES: Final = 250


class Script(NamedTuple):
    sha: bytes
    body: bytes
    flags: int


class ScriptCache:
    """A script is known until SCRIPT FLUSH. Its compiled form may be dropped, and made again when needed."""

    def __init__(self, interpreter: Callable[[], Interpreter]) -> None:
        self._interpreter = interpreter
        self._compiled: dict[bytes, LuaFunction] = {}
        self.scripts: dict[bytes, Script] = {}
        self.memory_bytes = 0

    def add(self, source: bytes) -> Script:
        sha = sha1_hex(source)
        script = self.scripts.get(sha)
        if script is None:
            flags, body = read_script_header(source)
            script = Script(sha, body, flags)
            self.code_of(script)
            self.scripts[sha] = script
            self.memory_bytes += _ENTRY_BYTES + len(body)
        return script

    def clear(self) -> None:
        self.scripts.clear()
        self._compiled.clear()
        self.memory_bytes = 0

    def code_of(self, script: Script) -> LuaFunction:
        code = self._compiled.get(script.sha)
        if code is None:
            complaint = "ERR Error compiling script (new function)"
            code = self._interpreter().compile(script.body, b"@user_script", complaint)
            if len(self._compiled) >= MAX_COMPILED_SCRIPTS:
                del self._compiled[next(iter(self._compiled))]
            self._compiled[script.sha] = code
        return code
