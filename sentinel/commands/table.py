"""The sentinel's command table: some of the server core's commands, and its own."""

from collections.abc import Awaitable, Callable
from functools import wraps
from typing import Final, TypeAlias

from sentinel.commands.client import Client
from slotwise_kit.resp.replies import Reply
from slotwise_kit.resp.words import to_text
from slotwise_kit.server.call import BaseCall
from slotwise_kit.server.command import ADMIN, NO_ARGUMENTS
from slotwise_kit.server.commands.shared import SHARED_COMMANDS
from slotwise_kit.server.deferred import defer
from slotwise_kit.server.table import CommandTable

# A handler gets the words after its name, as text. One that has to wait returns a function that does.
Deferred: TypeAlias = Callable[[], Awaitable[Reply]]
Handler: TypeAlias = Callable[[Client, list[str]], "Reply | Deferred"]

_SHARED: Final = (
    *("ping", "quit", "auth", "hello", "subscribe", "unsubscribe", "psubscribe", "punsubscribe"),
    *(f"client|{name}" for name in ("id", "getname", "setname", "setinfo", "info", "list", "kill")),
    *(f"acl|{name}" for name in ("whoami", "users", "list", "getuser", "setuser", "deluser")),
    *(f"acl|{name}" for name in ("cat", "genpass", "log", "dryrun", "load", "save")),
    *("info", "command", "command|info", "command|docs", "command|list", "command|count"),
)

TABLE: Final[CommandTable[BaseCall[Client]]] = CommandTable()
TABLE.include(SHARED_COMMANDS, _SHARED)
TABLE.container("sentinel", "sentinel", ADMIN)


def command(
    name: str, arity: int, flags: int = ADMIN, usage: str = "", *, channels: slice = NO_ARGUMENTS
) -> Callable[[Handler], Handler]:
    """Declare one of the sentinel's own commands. See `CommandTable.command`."""
    name_words = len(name.split())

    def declare(handler: Handler) -> Handler:
        @wraps(handler)
        def with_text(call: BaseCall[Client], args: list[bytes]) -> Reply:
            reply = handler(call.client, [to_text(word) for word in args[name_words:]])
            return defer(call, call.client.service.nursery, reply) if callable(reply) else reply

        TABLE.command(name, arity=arity, flags=flags, group="sentinel", usage=usage, channels=channels)(
            with_text
        )
        return handler

    return declare
