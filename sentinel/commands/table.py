"""The command table. A command is a function with one declaration; its docstring is its help."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Final

from slotwise_kit.resp.replies import CommandError, Reply, Status

if TYPE_CHECKING:
    from sentinel.commands.client import Client

# A handler gets the words after its name. One that has to wait returns a function that does.
Deferred = Callable[[], Awaitable[Reply]]
Handler = Callable[["Client", list[str]], "Reply | Deferred"]

ADMIN: Final = ("admin", "slow", "dangerous")
CONNECTION: Final = ("slow", "connection")
SYNTAX_ERROR: Final = "ERR syntax error"


@dataclass
class Command:
    name: str
    handler: Handler | None
    # As in COMMAND: counts the name too, and is negative for "at least".
    arity: int
    categories: tuple[str, ...]
    summary: str
    usage: str = ""
    is_open_to_strangers: bool = False
    subcommands: dict[str, "Command"] = field(default_factory=dict)


COMMANDS: Final[dict[str, Command]] = {}


def command(
    name: str, arity: int, categories: tuple[str, ...] = ADMIN, usage: str = "", *, is_open: bool = False
) -> Callable[[Handler], Handler]:
    """Declare a command, or with a name like `client|list` a subcommand of a declared container."""

    def declare(handler: Handler) -> Handler:
        summary = (handler.__doc__ or "").partition("\n")[0]
        entry = Command(name, handler, arity, categories, summary, usage, is_open)
        parent, _, child = name.partition("|")
        if child:
            COMMANDS[parent].subcommands[child] = entry
        else:
            entry.subcommands = COMMANDS[name].subcommands if name in COMMANDS else {}
            COMMANDS[name] = entry
        return handler

    return declare


def container(name: str, summary: str, categories: tuple[str, ...] = ("slow",)) -> None:
    """Declare a command that only holds subcommands, and its HELP."""
    COMMANDS[name] = Command(name, None, -2, categories, summary)

    @command(f"{name}|help", 2, ("slow",))
    def show_help(client: "Client", args: list[str]) -> Reply:
        """Print this help."""
        lines = [f"{name.upper()} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:"]
        for child, entry in sorted(COMMANDS[name].subcommands.items()):
            lines += [f"{child.upper()} {entry.usage}".rstrip(), f"    {entry.summary}"]
        return [Status(line) for line in lines]


def all_commands() -> dict[str, Command]:
    """Commands and subcommands by their full names."""
    return {entry.name: entry for top in COMMANDS.values() for entry in (top, *top.subcommands.values())}


def wrong_arity(name: str) -> CommandError:
    return CommandError(f"ERR wrong number of arguments for '{name}' command")


def find(table: dict[str, Command], words: list[str]) -> tuple[Command, list[str]]:
    """The command that the words call, and its arguments. Raises CommandError."""
    entry, args = table.get(words[0].lower()), words[1:]
    if entry is None:
        shown = "".join(f"'{word[:128]}' " for word in args[:8])
        raise CommandError(f"ERR unknown command '{words[0][:128]}', with args beginning with: {shown}")
    if entry.subcommands and args:
        if args[0].lower() not in entry.subcommands:
            raise CommandError(f"ERR unknown subcommand '{args[0][:128]}'. Try {entry.name.upper()} HELP.")
        entry, args = entry.subcommands[args[0].lower()], args[1:]
    if len(words) != entry.arity if entry.arity > 0 else len(words) < -entry.arity:
        raise wrong_arity(entry.name)
    return entry, args
