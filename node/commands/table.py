"""The command table: each handler declares itself with `@command`, and all else is derived from that."""

import importlib
import os
from collections.abc import Callable, Iterable
from typing import Final, TypeAlias

from node.core.call import Call
from node.core.command import LOADING, PROTECTED, STALE, Command
from node.core.key_specs import NO_KEYS, Keys
from slotwise_kit.given import bound
from slotwise_kit.resp.replies import CommandError, Reply, Status

Handler: TypeAlias = Callable[[Call, list[bytes]], Reply]

_COMMANDS: Final[dict[bytes, Command]] = {}


def command(
    name: str,
    *,
    arity: int,
    group: str,
    flags: int = 0,
    keys: Keys = NO_KEYS,
    categories: str | None = None,
    usage: str = "",
    tips: str = "",
    summary: str = "",
    flags_for: Callable[[Call, list[bytes]], int] | None = None,
) -> Callable[[Handler], Handler]:
    """Declare a command, or with a name such as "CLIENT LIST" a subcommand. Declarations can be stacked.

    arity: the number of words, the name's included; negative for "at least".
    group: Redis's group, such as "string", "generic" or "sorted-set".
    categories: ACL categories besides those that the flags imply; by default the group's own.
    usage: the arguments, for a subcommand's line in HELP.
    tips: Redis's hints for cluster clients, such as "request_policy:all_shards".
    summary: for HELP and COMMAND DOCS; by default the first line of the handler's docstring.
    flags_for: gives the flags of one request, where they depend on its arguments.
    """

    def declare(handler: Handler) -> Handler:
        top, _, sub = name.lower().partition(" ")
        entry = Command(f"{top}|{sub}" if sub else top, handler, arity, flags, keys, group, categories)
        entry.declared_summary = summary
        entry.usage = usage
        entry.tips = tips
        entry.flags_for = flags_for
        if sub:
            siblings = _container(top, group).subcommands
            assert sub.encode() not in siblings or sub == "help", f"{name} is declared twice"
            siblings[sub.encode()] = entry
            siblings[b"help"].flags |= flags & PROTECTED
        else:
            earlier = _COMMANDS.get(top.encode())
            if earlier is not None:
                assert earlier.handler is _needs_subcommand, f"{name} is declared twice"
                entry.subcommands = earlier.subcommands
            _COMMANDS[top.encode()] = entry
        return handler

    return declare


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
    return _COMMANDS


def bind_parts(commands: Iterable[Command], parts: Iterable[object]) -> None:
    """Give each handler, and each `flags_for`, the parts that it has asked for with `@given`."""
    by_kind = {type(part): part for part in parts}
    for entry in commands:
        entry.handler = bound(entry.handler, by_kind)
        if entry.flags_for is not None:
            entry.flags_for = bound(entry.flags_for, by_kind)


def _container(name: str, group: str) -> Command:
    """The command that subcommands belong to. It and its HELP come with the first of them."""
    container = _COMMANDS.get(name.encode())
    if container is None:
        container = Command(name, _needs_subcommand, -2, 0, NO_KEYS, group, "")
        container.declared_summary = f"Holds the {name.upper()} subcommands."
        _COMMANDS[name.encode()] = container
    if not container.subcommands:
        guide = Command(f"{name}|help", _help, 2, LOADING | STALE, NO_KEYS, group, None)
        guide.declared_summary = "Show this text."
        container.subcommands[b"help"] = guide
    return container


def _needs_subcommand(call: Call, args: list[bytes]) -> Reply:
    raise CommandError(f"ERR wrong number of arguments for '{call.command_name}' command")


def _help(call: Call, args: list[bytes]) -> Reply:
    name = call.command_name.partition("|")[0]
    lines = [f"{name.upper()} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:"]
    for word, entry in sorted(_COMMANDS[name.encode()].subcommands.items()):
        lines += [f"{word.decode().upper()} {entry.usage}".rstrip(), f"    {entry.summary}"]
    return [Status(line) for line in lines]
