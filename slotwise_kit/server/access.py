"""Setting up users, logging in, and checking a client's request against its user."""

from collections.abc import Callable, Iterable
from time import time
from typing import Any, Final

from slotwise_kit.acl import selector
from slotwise_kit.acl.log import AccessLog, Incident
from slotwise_kit.acl.user import Denial, Request
from slotwise_kit.acl.users import Users
from slotwise_kit.config.directives import ServerConfig
from slotwise_kit.process.log import log
from slotwise_kit.resp.replies import CommandError
from slotwise_kit.resp.words import to_bytes
from slotwise_kit.server.client import BaseClient
from slotwise_kit.server.command import NO_AUTH, Command, with_subcommands
from slotwise_kit.server.key_specs import ACCESS, DELETE, INSERT, NOT_KEY, UPDATE
from slotwise_kit.server.refusal import Reason, Refusal

_NOT_AUTHENTICATED: Final = Refusal(Reason.FORBIDDEN, "NOAUTH Authentication required.")


def stock_users(commands: Iterable[Command]) -> Users:
    """Just the default user, on a server with these commands."""
    return Users({command.name: command.categories for command in with_subcommands(commands)})


def load_users(users: Users, settings: ServerConfig) -> None:
    """`requirepass` comes first, so `user` lines and the ACL file override it. Raises ConfigError."""
    users.all_channels = settings.acl_pubsub_default == "allchannels"
    users.require_password(settings.requirepass)
    users.declare(settings.user_lines)
    if settings.aclfile:
        users.load_file(settings.aclfile)
    password, default = to_bytes(settings.requirepass), users.default
    if password and (default.needs_no_password or not default.accepts(password)):
        log.warning("requirepass has no effect: the ACL file or a 'user default' line overrides it.")


def users_to_save(users: Users, settings: ServerConfig, keeps_default: bool = False) -> list[list[str]]:
    """The `user` lines that the config file needs.

    A needless `user default` line would silently override a `requirepass` that someone adds later.
    """
    if settings.aclfile:
        return []
    implied = Users(users.catalogue)
    implied.require_password(settings.requirepass)
    needless = [] if keeps_default else implied.config_words()
    return [words for words in users.config_words() if words not in needless]


class Access:
    def __init__(self, users: Users, max_log_entries: int, describe_client: Callable[[Any], str]) -> None:
        self.users = users
        self.log = AccessLog(max_log_entries)
        self._describe_client = describe_client

    def log_in(self, client: BaseClient, name: bytes, password: bytes) -> None:
        """Raises CommandError, leaving the client as it was."""
        user = self.users.authenticate(name, password)
        if user is None:
            self._record(client, "auth", b"AUTH", name)
            raise CommandError("WRONGPASS invalid username-password pair or user is disabled.")
        client.user = user
        client.set_authenticated(True)

    def refusal(self, client: BaseClient, command: Command, args: list[bytes]) -> Refusal | None:
        """None if the client has logged in, or need not, and its user may make this request."""
        if not command.flags & NO_AUTH and client.needs_auth():
            return _NOT_AUTHENTICATED
        return self.acl_refusal(client, command, args)

    def acl_refusal(self, client: BaseClient, command: Command, args: list[bytes]) -> Refusal | None:
        denial = self.denial(client, command, args)
        return (
            None
            if denial is None
            else Refusal(Reason.FORBIDDEN, "NOPERM " + denial.explain(client.user.name))
        )

    def denial(self, client: BaseClient, command: Command, args: list[bytes]) -> Denial | None:
        """Why the client's user may not make this request, which also goes to ACL LOG; or None."""
        if client.user.unrestricted or command.flags & NO_AUTH:
            return None
        denial = client.user.denial(request_for(command, args))
        if denial is not None:
            self._record(client, denial.reason, denial.subject, client.user.name)
        return denial

    def _record(self, client: BaseClient, reason: str, subject: bytes, user_name: bytes) -> None:
        described = self._describe_client(client.host.current_client or client)  # For a script, its caller.
        self.log.record(Incident(reason, client.context(), subject, user_name), described, int(time() * 1000))


def request_for(command: Command, args: list[bytes]) -> Request:
    keys = [(key, _needs(access)) for key, access in command.key_accesses(args) if not access & NOT_KEY]
    patterns = args[command.patterns]
    return Request(
        command.name, b"".join(args[1:2]), keys, patterns or args[command.channels], bool(patterns)
    )


def _needs(access: int) -> int:
    writes = access & (INSERT | UPDATE | DELETE)
    return (selector.READ if access & ACCESS else 0) | (selector.WRITE if writes else 0)
