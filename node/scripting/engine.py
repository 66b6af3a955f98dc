"""The node's scripting part: its scripts and libraries, and the interpreters that they run in."""

import logging
from dataclasses import dataclass, field
from time import monotonic
from typing import Final

from node.core.client import Client
from node.core.node import Node
from node.scripting.cache import ScriptCache
from node.scripting.interpreter import Interpreter
from node.scripting.libraries import Libraries
from node.server.memory import MemoryUse
from slotwise_kit.process.log import VERBOSE, log

_LOG_LEVELS: Final = (logging.DEBUG, VERBOSE, logging.INFO, logging.WARNING)


@dataclass(eq=False)
class Run:
    """The script or function that is running now."""

    caller: Client
    request: list[bytes]
    name: bytes
    flags: int
    is_function: bool
    started_s: float = field(default_factory=monotonic)
    has_written: bool = False
    is_killed: bool = False

    def elapsed_ms(self) -> int:
        return int((monotonic() - self.started_s) * 1000)


class Scripting:
    """EVAL and FCALL have an interpreter each, made on first use, so that neither disturbs the other."""

    def __init__(self, node: Node, memory: MemoryUse) -> None:
        self._node = node
        self._interpreters: dict[bool, Interpreter] = {}
        self.cache = ScriptCache(lambda: self.interpreter(for_functions=False))
        self.libraries = Libraries(lambda: self.interpreter(for_functions=True))
        self.client = node.internal_client()
        self.client.is_script = True
        self.run: Run | None = None
        self.allows_any_command = False  # A DEBUG switch, for tests.
        node.config.follow(self._limit_memory, "lua-memory-limit")
        # As in Redis, the interpreters' heaps do not count: a script's garbage should evict no keys.
        memory.count("used_memory_scripts", lambda: self.cache.memory_bytes + self._library_bytes())
        node.add_info("memory", self._memory_fields)

    def interpreter(self, for_functions: bool) -> Interpreter:
        interpreter = self._interpreters.get(for_functions)
        if interpreter is None:
            interpreter = self._interpreters[for_functions] = Interpreter(for_functions, _write_log)
            self._limit_memory()
        return interpreter

    def flush_scripts(self) -> None:
        self.cache.clear()
        if False in self._interpreters:
            self._interpreters[False].start_afresh()

    def _limit_memory(self) -> None:
        for interpreter in self._interpreters.values():
            interpreter.allow_memory(self._node.config.lua_memory_limit)

    def _library_bytes(self) -> int:
        return sum(len(source) for source in self.libraries.sources())

    def _memory_fields(self) -> dict[str, object]:
        heap_bytes = {kind: interpreter.memory() for kind, interpreter in self._interpreters.items()}
        return {
            "used_memory_lua": heap_bytes.get(False, 0),
            "used_memory_vm_eval": heap_bytes.get(False, 0),
            "used_memory_scripts_eval": self.cache.memory_bytes,
            "number_of_cached_scripts": len(self.cache.scripts),
            "number_of_functions": len(self.libraries.functions),
            "number_of_libraries": len(self.libraries.by_name),
            "used_memory_vm_functions": heap_bytes.get(True, 0),
            "used_memory_vm_total": sum(heap_bytes.values()),
            "used_memory_functions": self._library_bytes(),
        }


def _write_log(level: int, text: str) -> None:
    log.log(_LOG_LEVELS[level], "%s", text)
