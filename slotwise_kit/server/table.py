"""A program's command table. Each handler declares itself once, and all else is derived from that."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Generic, TypeAlias, TypeVar

from slotwise_kit.resp.replies import Reply, Status
from slotwise_kit.server.command import KEEPS_CACHING, LOADING, NO_ARGUMENTS, PROTECTED, STALE, Command
from slotwise_kit.server.key_specs import NO_KEYS, Keys

CallT = TypeVar("CallT")
Handler: TypeAlias = Callable[[CallT, list[bytes]], Reply]


class CommandTable(Generic[CallT]):
    """Commands whose handlers are given a `CallT` and the request's words."""

    def __init__(self) -> None:
        self.commands: dict[bytes, Command] = {}  # By their own names, in lower case.
        self._makers: dict[str, Callable[[], Command]] = {}

    def command(
        self,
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
        flags_for: Callable[[CallT, list[bytes]], int] | None = None,
        channels: slice = NO_ARGUMENTS,
        patterns: slice = NO_ARGUMENTS,
        secrets: Callable[[CallT, list[bytes]], Iterable[int]] | None = None,
        deletes: Callable[[list[bytes]], bool] | None = None,
    ) -> Callable[[Handler[CallT]], Handler[CallT]]:
        """Declare a command, or with a name such as "CLIENT LIST" a subcommand. Declarations can be stacked.

        arity: the number of words, the name's included; negative for "at least".
        group: Redis's group, such as "string", "generic" or "sorted-set".
        categories: ACL categories besides those that the flags imply; by default the group's own.
        usage: the arguments, for a subcommand's line in HELP.
        tips: Redis's hints for cluster clients, such as "request_policy:all_shards".
        summary: for HELP and COMMAND DOCS; by default the first line of the handler's docstring.
        flags_for: gives the flags of one request, where they depend on its arguments.
        channels, patterns: the words that are channels, or patterns of channels, for the ACL to check.
        secrets: gives the positions of the words that MONITOR and SLOWLOG hide, in a malformed request too.
        deletes: says whether a request may delete a key, where `Command.may_delete` would be too cautious.
        """

        full_name = name.lower().replace(" ", "|")

        def make(handler: Handler[CallT]) -> Command:
            entry = Command(full_name, handler, arity, flags, keys, group, categories)
            entry.declared_summary = summary
            entry.usage = usage
            entry.tips = tips
            entry.flags_for = flags_for
            entry.channels = channels
            entry.patterns = patterns
            entry.secrets = secrets
            entry.deletes = deletes
            return entry

        def declare(handler: Handler[CallT]) -> Handler[CallT]:
            self._makers[full_name] = partial(make, handler)
            self._add(make(handler))
            return handler

        return declare

    def include(self, other: "CommandTable[Any]", names: Iterable[str] | None = None) -> None:
        """Offer another table's commands too: all, or those with names such as `ping` and `client|id`."""
        for name in other._makers if names is None else names:
            self._add(other._makers[name]())

    def _add(self, entry: Command) -> None:
        top, _, sub = entry.name.encode().partition(b"|")
        if sub:
            siblings = self.container(top.decode(), entry.group).subcommands
            assert sub not in siblings or sub == b"help", f"{entry.name} is declared twice"
            siblings[sub] = entry
            siblings[b"help"].flags |= entry.flags & (PROTECTED | KEEPS_CACHING)
            return
        earlier = self.commands.get(top)
        if earlier is not None:
            assert earlier.handler is _needs_subcommand, f"{entry.name} is declared twice"
            entry.subcommands = earlier.subcommands
        self.commands[top] = entry

    def container(self, name: str, group: str, flags: int = 0) -> Command:
        """The command that subcommands belong to. Unless declared, it and its HELP come with the first."""
        container = self.commands.get(name.encode())
        if container is None:
            container = Command(name, _needs_subcommand, -2, flags, NO_KEYS, group, "")
            container.declared_summary = f"Holds the {name.upper()} subcommands."
            self.commands[name.encode()] = container
        if not container.subcommands:
            guide = Command(
                f"{name}|help", partial(self._help, name), 2, LOADING | STALE, NO_KEYS, group, None
            )
            guide.declared_summary = "Show this text."
            container.subcommands[b"help"] = guide
        return container

    def _help(self, name: str, call: CallT, args: list[bytes]) -> Reply:
        lines = [f"{name.upper()} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:"]
        for word, entry in sorted(self.commands[name.encode()].subcommands.items()):
            lines += [f"{word.decode().upper()} {entry.usage}".rstrip(), f"    {entry.summary}"]
        return [Status(line) for line in lines]


def _needs_subcommand(call: object, args: list[bytes]) -> Reply:
    raise AssertionError("a container's arity admits no request without a subcommand")
