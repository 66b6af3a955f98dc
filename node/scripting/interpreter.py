"""One sandboxed Lua 5.1 interpreter: the Python end of the callbacks that `lua/` relies on.

No Python object may come within a script's reach. So callbacks return only strings, numbers, booleans and
Lua tables, and none lets an exception out, since lupa would hand it to the script's pcall.
"""

import hashlib
import random
from collections.abc import Callable
from pathlib import Path
from typing import Any, Final, NoReturn, Protocol

from mypy_extensions import mypyc_attr

from node.scripting.conversion import LuaValues, command_arguments, whole_number
from node.scripting.tail_calls import keep_caller_frames
from slotwise_kit.resp.numbers import format_double
from slotwise_kit.resp.replies import OK, CommandError, Encoded, Failure, Reply, Status
from slotwise_kit.resp.words import to_bytes, to_text
from slotwise_kit.version import REDIS_VERSION

LuaFunction = object
Registrar = Callable[[bytes, LuaFunction, bytes | None, list[bytes]], None]

_MODULES: Final = Path(__file__).with_name("lua")
_RUNS_PER_COLLECTION: Final = 50
_SMALL_REPLY_BYTES: Final = 4096

# The kinds of reply that `run_command` returns. Only the two small ones are made under the memory limit.
_SMALL_VALUE: Final = 0
_SMALL_STATUS: Final = 1
_ANY_VALUE: Final = 2
_FAILURE: Final = 3
# How a run ended.
_VALUE: Final = 0
_STATUS: Final = 1
_ENCODED: Final = 2
_ERROR: Final = 3
_COUNTED_ERROR: Final = 4


class Session(Protocol):
    """The node, as one run of a script sees it."""

    def run_command(self, args: list[bytes]) -> Reply:
        """Errors come back as Failure, already counted."""

    def is_permitted(self, args: list[bytes]) -> bool: ...

    def set_protocol(self, version: int) -> None: ...

    def set_replication(self, targets: int) -> None: ...

    def reason_to_stop(self) -> str | None:
        """Called at short intervals, and free to serve other clients. An error message ends the script."""


@mypyc_attr(native_class=False)
class ScriptError(CommandError):
    """`counted` says that the statistics have the error already, from the command that failed."""

    def __init__(self, message: str, counted: bool = False) -> None:
        super().__init__(message)
        self.counted = counted


class Interpreter:
    def __init__(self, for_functions: bool, write_log: Callable[[int, str], None]) -> None:
        from lupa import lua51

        self._lua_error = lua51.LuaError
        self._lua = lua51.LuaRuntime(
            encoding=None,
            register_eval=False,
            register_builtins=False,
            attribute_filter=_deny_attribute,
            unpack_returned_tuples=True,
            max_memory=0,
        )
        self._set_memory_limit = self._lua.set_max_memory
        self._table_from = self._lua.table_from
        self._values = LuaValues(self._table_from)
        self._write_log = write_log
        self._session: Session | None = None
        self._reason_to_stop: Callable[[], str | None] | None = None
        self._register: Registrar | None = None
        self._stop_message: str | None = None
        self._crash: BaseException | None = None
        self._runs = 0
        self._runner = self._lua.execute(_read_module(b"boot"), self._host(for_functions), name=b"=slotwise")
        self._run = self._runner[b"run"]
        self.allow_memory(0)
        self._runner[b"collect"]()

    def memory(self) -> int:
        return int(self._lua.get_memory_used(total=True))

    def allow_memory(self, limit_bytes: int) -> None:
        """0 is no limit."""
        self._runner[b"allow_memory"](float(limit_bytes))

    def start_afresh(self) -> None:
        """Undo the only lasting changes that scripts can make: to cjson's settings and the collector's."""
        self._runner[b"forget_settings"]()
        self._runner[b"collect"]()

    def compile(self, source: bytes, chunk_name: bytes, complaint: str) -> LuaFunction:
        bytecode, problem = self._runner[b"translate"](source, chunk_name)
        if bytecode is None:
            raise CommandError(f"{complaint}: {to_text(problem)}")
        function: LuaFunction = self._runner[b"instantiate"](keep_caller_frames(bytecode))
        return function

    def run(
        self,
        function: LuaFunction,
        name: bytes,
        keys: list[bytes],
        args: list[bytes],
        session: Session,
        resp3: bool,
    ) -> Reply:
        """Run a script or function, and return its reply for a client. Raises ScriptError."""
        self._session = session
        self._reason_to_stop = session.reason_to_stop
        self._values.resp3 = False
        outcome = self._enter(
            self._run, function, self._table_from(keys), self._table_from(args), 3 if resp3 else 2
        )
        kind, result = outcome[0], outcome[1]
        if kind == _VALUE:
            return result if result is None or type(result) is bytes else whole_number(result)
        if kind == _STATUS:
            return OK if result == b"OK" else Status(to_text(result))
        if kind == _ENCODED:
            return Encoded(result, result)
        message = to_text(result)
        if len(outcome) > 2 and outcome[2] is not None:
            message += f" script: {to_text(name)}, on {to_text(outcome[2])}:{outcome[3]}."
        raise ScriptError(message, counted=kind == _COUNTED_ERROR)

    def load_library(
        self, chunk: LuaFunction, register: Registrar, reason_to_stop: Callable[[], str | None]
    ) -> None:
        """Run a library's top level. `register` may raise CommandError, which the library sees."""
        self._register = register
        self._reason_to_stop = reason_to_stop
        outcome = self._enter(self._runner[b"load_library"], chunk)
        if outcome[0] != _VALUE:
            raise CommandError(f"ERR Error registering functions: {to_text(outcome[1])}")

    def _enter(self, entry: Callable[..., tuple[Any, ...]], *arguments: object) -> tuple[Any, ...]:
        try:
            outcome = entry(*arguments)
        except self._lua_error as error:  # The runner's own code met the memory limit.
            self._set_memory_limit(0)
            outcome = (_ERROR, b"ERR " + to_bytes(str(error) or "not enough memory"))
        self._session = self._reason_to_stop = self._register = None
        if self._stop_message is not None:  # However the script ended, it did not finish its work.
            message, crash, self._stop_message, self._crash = self._stop_message, self._crash, None, None
            if crash is not None:
                raise crash
            outcome = (_ERROR, to_bytes(message), *outcome[2:])
        self._runs += 1
        if outcome[0] == _ERROR and outcome[1].endswith(b"not enough memory"):
            self._runner[b"collect"]()
        elif self._runs % _RUNS_PER_COLLECTION == 0:
            self._runner[b"collect"](_RUNS_PER_COLLECTION)
        return outcome

    def _host(self, for_functions: bool) -> object:
        major, minor, patch = map(int, REDIS_VERSION.split("."))
        callbacks: dict[bytes, Callable[..., object]] = {
            b"read_module": _read_module,
            b"must_stop": self._must_stop,
            b"log": lambda level, text: self._write_log(level, to_text(text)),
            b"sha1hex": sha1_hex,
            b"format_double": lambda text: format_double(float(text)),
            b"run_packed_command": self._run_packed_command,
            b"is_permitted": self._is_permitted,
            b"set_protocol": self._set_protocol,
            b"set_replication": lambda targets: self._current_session().set_replication(targets),
            b"register_function": self._register_function,
        }
        return self._table_from(
            {name: self._shielded(callback) for name, callback in callbacks.items()},
            {b"run_command": self._run_command, b"set_memory_limit": self._set_memory_limit},
            {b"for_functions": for_functions, b"seed": random.getrandbits(31)},
            {b"version": REDIS_VERSION.encode(), b"version_number": major << 16 | minor << 8 | patch},
            {b"SMALL_VALUE": _SMALL_VALUE, b"SMALL_STATUS": _SMALL_STATUS, b"FAILURE": _FAILURE},
            {b"VALUE": _VALUE, b"STATUS": _STATUS, b"ENCODED": _ENCODED},
            {b"ERROR": _ERROR, b"COUNTED_ERROR": _COUNTED_ERROR},
        )

    def _shielded(self, callback: Callable[..., object]) -> Callable[..., object]:
        def shielded(*arguments: object) -> object:
            try:
                return callback(*arguments)
            except BaseException as error:
                self._abandon(error)
                return True

        return shielded

    def _abandon(self, error: BaseException) -> None:
        """Stop the script, and raise `error` once it has unwound."""
        self._crash = self._crash or error
        self._stop_message = "ERR the script was abandoned"

    def _current_session(self) -> Session:
        assert self._session is not None, "a loading library has no access to these callbacks"
        return self._session

    def _must_stop(self) -> bool:
        if self._stop_message is None and self._reason_to_stop is not None:
            # This call may serve other clients, but none of them can run Lua meanwhile.
            self._stop_message = self._reason_to_stop()
        return self._stop_message is not None

    def _run_command(self, *values: object) -> tuple[int, object]:
        try:
            if self._stop_message is not None:
                raise CommandError(self._stop_message)
            reply = self._current_session().run_command(command_arguments(values))
            if type(reply) is int or (type(reply) is bytes and len(reply) < _SMALL_REPLY_BYTES):
                return _SMALL_VALUE, self._values.of(reply)
            if reply is OK:
                return _SMALL_STATUS, b"OK"
            self._set_memory_limit(0)
            return _FAILURE if isinstance(reply, Failure) else _ANY_VALUE, self._values.of(reply)
        except CommandError as error:
            message = str(error)
        except BaseException as fault:  # Not `error` again: mypyc gives a name one type.
            self._abandon(fault)
            message = "ERR the script was abandoned"
        self._set_memory_limit(0)
        return _FAILURE, self._values.error(message, counted=False)

    def _run_packed_command(self, values: Any, count: int) -> tuple[int, object]:
        return self._run_command(*[values[index] for index in range(1, count + 1)])

    def _is_permitted(self, *values: object) -> bool | bytes:
        try:
            return self._current_session().is_permitted(command_arguments(values))
        except CommandError as error:
            return to_bytes(str(error))

    def _set_protocol(self, version: int) -> None:
        self._values.resp3 = version == 3
        self._current_session().set_protocol(version)

    def _register_function(
        self, name: bytes, function: LuaFunction, description: bytes | None, *flags: bytes
    ) -> bytes | None:
        assert self._register is not None
        try:
            self._register(name, function, description, list(flags))
        except CommandError as error:
            return to_bytes(str(error))
        return None


def sha1_hex(data: bytes) -> bytes:
    return hashlib.sha1(data, usedforsecurity=False).hexdigest().encode()


def _read_module(name: bytes) -> bytes:
    return (_MODULES / f"{name.decode()}.lua").read_bytes()


def _deny_attribute(*_: object) -> NoReturn:
    raise AttributeError("scripts have no access to Python objects")
