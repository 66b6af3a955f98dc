"""Logging in, and checking a client's request against its user."""

from collections.abc import Callable, Iterable

from node.core.client import Client
from slotwise_kit.acl import selector
from slotwise_kit.acl.log import AccessLog, Refusal
from slotwise_kit.acl.user import Denial, Request
from slotwise_kit.acl.users import Users
from slotwise_kit.resp.replies import CommandError
from slotwise_kit.server.command import NO_AUTH, Command
from slotwise_kit.server.key_specs import ACCESS, DELETE, INSERT, NOT_KEY, UPDATE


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
    keys = [(key, _needs(access)) for key, access in command.key_accesses(args) if not access & NOT_KEY]
    patterns = args[command.patterns]
    return Request(
        command.name, b"".join(args[1:2]), keys, patterns or args[command.channels], bool(patterns)
    )


def _needs(access: int) -> int:
    writes = access & (INSERT | UPDATE | DELETE)
    return (selector.READ if access & ACCESS else 0) | (selector.WRITE if writes else 0)
