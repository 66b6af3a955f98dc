"""Logging in, and checking a client's request against its user."""

from collections.abc import Callable, Iterable
from typing import Final

from node.core.client import Client
from node.core.command import NO_AUTH, Command
from slotwise_kit.acl import selector
from slotwise_kit.acl.log import AccessLog, Refusal
from slotwise_kit.acl.user import Denial, Request
from slotwise_kit.acl.users import Users
from slotwise_kit.resp.replies import CommandError

# The commands that use channels, and the last argument that is one.
_LAST_CHANNEL: Final = {
    "publish": 1,
    "spublish": 1,
    "subscribe": None,
    "ssubscribe": None,
    "psubscribe": None,
}


class Access:
    def __init__(self, commands: Iterable[Command]) -> None:
        self.users = Users({command.name: command.categories for command in commands})
        self.log = AccessLog()
        self.describe_client: Callable[[Client], str] = Client.address

    def log_in(self, client: Client, name: bytes, password: bytes) -> None:
        """Raises CommandError, leaving the client as it was."""
        user = self.users.authenticate(name, password)
        if user is None:
            self._record(client, "auth", b"AUTH", name)
            raise CommandError("WRONGPASS invalid username-password pair or user is disabled.")
        client.user = user
        client.set_authenticated(True)

    def denial(self, client: Client, command: Command, args: list[bytes]) -> Denial | None:
        """Why the client's user may not make this request, which also goes to ACL LOG; or None."""
        if client.user.unrestricted or command.flags & NO_AUTH:
            return None
        denial = client.user.denial(request_for(command, args))
        if denial is not None:
            self._record(client, denial.reason, denial.subject, client.user.name)
        return denial

    def _record(self, client: Client, reason: str, subject: bytes, user_name: bytes) -> None:
        context = "lua" if client.is_script else "toplevel" if client.transaction is None else "multi"
        described = self.describe_client(client.node.current_client or client)
        self.log.record(Refusal(reason, context, subject, user_name), described, client.node.keyspace.now_ms)


def request_for(command: Command, args: list[bytes]) -> Request:
    keys = [
        (key, _needs(access.split())) for key, access in command.key_accesses(args) if access != "not_key"
    ]
    channels = args[1:][: _LAST_CHANNEL[command.name]] if command.name in _LAST_CHANNEL else []
    return Request(command.name, b"".join(args[1:2]), keys, channels, command.name == "psubscribe")


def _needs(flags: list[str]) -> int:
    writes = "insert" in flags or "update" in flags or "delete" in flags
    return (selector.READ if "access" in flags else 0) | (selector.WRITE if writes else 0)
