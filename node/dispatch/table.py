"""The node's command table: each handler under `node/commands/` declares itself with `@command`."""

import importlib
import os
from collections.abc import Callable, Iterable
from typing import Final, TypeAlias

from node.core.call import Call
from slotwise_kit.resp.replies import Reply
from slotwise_kit.server.command import Command
from slotwise_kit.server.commands.shared import SHARED_COMMANDS
from slotwise_kit.server.given import bound
from slotwise_kit.server.table import CommandTable

Handler: TypeAlias = Callable[[Call, list[bytes]], Reply]

TABLE: Final[CommandTable[Call]] = CommandTable()
TABLE.include(SHARED_COMMANDS)
command: Final = TABLE.command


def load_commands(package: str, folder: str) -> dict[bytes, Command]:
    """Import every module of a package and of those inside it, and return what has been declared."""
    for entry in sorted(os.listdir(folder)):
        name, suffix = os.path.splitext(entry)
        if not name[0].isalpha():
            continue
        if suffix == ".py":  # The source is installed also where the module is compiled.
            importlib.import_module(f"{package}.{name}")
        elif not suffix:
            load_commands(f"{package}.{name}", os.path.join(folder, name))
    return TABLE.commands


def bind_parts(commands: Iterable[Command], parts: Iterable[object]) -> None:
    """Give each handler, and each `flags_for`, the parts that it has asked for with `@given`."""
    by_kind = {type(part): part for part in parts}
    for entry in commands:
        entry.handler = bound(entry.handler, by_kind)
        if entry.flags_for is not None:
            entry.flags_for = bound(entry.flags_for, by_kind)
