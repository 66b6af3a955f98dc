"""Function libraries. They are data: saved in snapshots, and replicated."""

import re
import time
from collections.abc import Callable
from typing import Final, Literal, NamedTuple

from node.scripting.flags import FLAG_NAMED, split_shebang
from node.scripting.interpreter import Interpreter, LuaFunction
from slotwise_kit.resp.replies import CommandError
from slotwise_kit.resp.words import to_text

RestorePolicy = Literal["flush", "append", "replace"]

LOAD_TIMEOUT_S: Final = 0.5


class Function(NamedTuple):
    name: bytes
    code: LuaFunction
    description: bytes | None
    flags: int


class Library:
    def __init__(self, name: bytes, source: bytes) -> None:
        self.name = name
        self.source = source
        self.functions: dict[bytes, Function] = {}

    def register(
        self, name: bytes, code: LuaFunction, description: bytes | None, flag_names: list[bytes]
    ) -> None:
        flags = 0
        for flag_name in flag_names:
            if flag_name.lower() not in FLAG_NAMED:
                raise CommandError("ERR unknown flag given")
            flags |= FLAG_NAMED[flag_name.lower()]
        _check_name(name)
        if name.lower() in self.functions:
            raise CommandError("ERR Function already exists in the library")
        self.functions[name.lower()] = Function(name, code, description, flags)


class Libraries:
    """Every change is all or nothing. Function names are keyed in lower case, as FCALL ignores case."""

    def __init__(self, interpreter: Callable[[], Interpreter]) -> None:
        self._interpreter = interpreter
        self.by_name: dict[bytes, Library] = {}
        self.functions: dict[bytes, Function] = {}

    def sources(self) -> list[bytes]:
        return [library.source for library in self.by_name.values()]

    def load(self, source: bytes, replace: bool, timed: bool) -> bytes:
        """Add a library and give its name. Code from a primary is not `timed`, since it must load."""
        name, body = _read_header(source)
        if name in self.by_name and not replace:
            raise CommandError(f"ERR Library '{to_text(name)}' already exists")
        self._adopt(self.by_name | {name: self._build(name, source, body, timed)})
        return name

    def add_if_free(self, source: bytes) -> bool:
        """Add another node's library, unless its name or one of its functions' is taken here."""
        try:
            self.load(source, replace=False, timed=False)
        except CommandError:
            return False
        return True

    def restore(self, sources: list[bytes], policy: RestorePolicy, timed: bool = False) -> None:
        incoming: dict[bytes, Library] = {}
        for source in sources:
            name, body = _read_header(source)
            if name in incoming or (policy == "append" and name in self.by_name):
                raise CommandError(f"ERR Library {to_text(name)} already exists")
            incoming[name] = self._build(name, source, body, timed)
        self._adopt(incoming if policy == "flush" else self.by_name | incoming)

    def delete(self, name: bytes) -> None:
        if name not in self.by_name:
            raise CommandError("ERR Library not found")
        for key in self.by_name.pop(name).functions:
            del self.functions[key]

    def _build(self, name: bytes, source: bytes, body: bytes, timed: bool) -> Library:
        interpreter = self._interpreter()
        chunk = interpreter.compile(body, b"@user_function", "ERR Error compiling function")
        library = Library(name, source)
        deadline_s = time.monotonic() + LOAD_TIMEOUT_S

        def reason_to_stop() -> str | None:
            return "ERR FUNCTION LOAD timeout" if timed and time.monotonic() > deadline_s else None

        interpreter.load_library(chunk, library.register, reason_to_stop)
        if not library.functions:
            raise CommandError("ERR No functions registered")
        return library

    def _adopt(self, libraries: dict[bytes, Library]) -> None:
        functions: dict[bytes, Function] = {}
        for library in libraries.values():
            for key, function in library.functions.items():
                if functions.setdefault(key, function) is not function:
                    raise CommandError(f"ERR Function {to_text(function.name)} already exists")
        self.by_name, self.functions = libraries, functions


def _read_header(source: bytes) -> tuple[bytes, bytes]:
    """A library's name and its Lua code."""
    if not source.startswith(b"#!"):
        raise CommandError("ERR Missing library metadata")
    (engine, *options), body = split_shebang(source, "ERR Invalid library metadata")
    name = None
    for option in options:
        if not option.lower().startswith(b"name="):
            raise CommandError(f"ERR Invalid metadata value given: {to_text(option)}")
        if name is not None:
            raise CommandError("ERR Invalid metadata value, name argument was given multiple times")
        name = option.partition(b"=")[2]
    if name is None:
        raise CommandError("ERR Library name was not given")
    _check_name(name)
    if engine.lower() != b"#!lua":
        raise CommandError(f"ERR Engine '{to_text(engine[2:])}' not found")
    return name, body


def _check_name(name: bytes) -> None:
    if not re.fullmatch(rb"\w+", name):
        raise CommandError(
            "ERR Library names can only contain letters, numbers, or underscores(_) "
            "and must be at least one character long"
        )
