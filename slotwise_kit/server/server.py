"""The state that every server has: its commands, its clients, their users and their subscriptions."""

from collections.abc import Callable, Mapping
from time import monotonic
from typing import Final

from mypy_extensions import mypyc_attr

from slotwise_kit.acl.users import Users
from slotwise_kit.config.directives import ServerConfig
from slotwise_kit.net.connection import Connection
from slotwise_kit.net.listeners import is_local, keep_alive
from slotwise_kit.process.log import log
from slotwise_kit.resp.replies import CommandError, Failure, Reply
from slotwise_kit.resp.words import to_bytes
from slotwise_kit.server.access import Access
from slotwise_kit.server.client import ClientT, Host
from slotwise_kit.server.client_list import client_fields
from slotwise_kit.server.command import Command, with_subcommands
from slotwise_kit.server.pubsub import PubSub

_MAX_NAME_BYTES: Final = 1024
_PROTECTED_MODE: Final = (
    "DENIED Redis is running in protected mode because protected mode is enabled and no password is set for "
    "the default user. Only local clients are served. To allow others, set a password with 'requirepass' "
    "or, on a network that you trust, set 'protected-mode no'."
)


@mypyc_attr(allow_interpreted_subclasses=True)
class Server(Host[ClientT]):
    """A program subclasses this, gives it a `Dispatcher`, and has its listeners call `accept`."""

    def __init__(self, settings: ServerConfig, commands: dict[bytes, Command], users: Users) -> None:
        super().__init__(settings, users)
        self.commands = commands  # By their own names, in lower case.
        self.offered_commands = dict(commands)  # By the names that clients use, after `rename-command`.
        self.clients: dict[int, ClientT] = {}
        self.pubsub = PubSub()
        self.access = Access(users, settings.acllog_max_len, self.describe_client)
        self.client_fields: Callable[[ClientT], dict[str, object]] = client_fields
        self.started_s = monotonic()
        self.info_sources: dict[str, list[Callable[[], Mapping[str, object]]]] = {}  # By section, in order.
        self._last_client_id = 0
        # The spellings that clients have used, so that most requests need no `lower`.
        self._spellings: dict[bytes, Command] = {}

    def new_client(self, connection: Connection, client_id: int) -> ClientT:
        raise NotImplementedError

    def hello_fields(self) -> dict[str, Reply]:
        """What HELLO says of this kind of server."""
        return {"mode": "standalone", "role": "master"}

    def add_info(self, section: str, source: Callable[[], Mapping[str, object]]) -> None:
        """Contribute fields to a section of INFO, named in lower case."""
        self.info_sources.setdefault(section, []).append(source)

    def accept(self, connection: Connection, published: bool = False) -> None:
        """Make a new connection a client, or tell it why not."""
        if len(self.clients) >= self.settings.maxclients:
            self._turn_away(connection, "ERR max number of clients reached")
            return
        client = self.add_client(connection)
        client.published = published
        is_protected = self.settings.protected_mode and self.users.default.needs_no_password
        if is_protected and not is_local(client.peer[0]):
            self._turn_away(connection, _PROTECTED_MODE)
            return
        assert connection.sock is not None
        keep_alive(connection.sock, self.settings.tcp_keepalive)
        self.stats.connections += 1

    def add_client(self, connection: Connection) -> ClientT:
        """Serve commands on a connection."""
        client = self.new_client(connection, self.next_client_id())
        client.set_authenticated(not client.needs_auth())
        connection.session = client
        self.clients[client.id] = client
        return client

    def next_client_id(self) -> int:
        self._last_client_id += 1
        return self._last_client_id

    def forget(self, client: ClientT) -> None:
        self.clients.pop(client.id, None)
        self.pubsub.unsubscribe_all(client)

    def describe_client(self, client: ClientT) -> str:
        """Its line in CLIENT LIST."""
        fields_of = self.client_fields
        return " ".join([f"{name}={value}" for name, value in fields_of(client).items()])

    def all_commands(self) -> list[Command]:
        """Commands and their subcommands."""
        return with_subcommands(self.commands.values())

    def lookup(self, args: list[bytes], renamed: bool = True) -> Command | None:
        """The command or subcommand that a request names. Without `renamed`, its own name counts too."""
        name = args[0]
        command = self._spellings.get(name) if renamed else self.commands.get(name.lower())
        if command is None:
            command = self._learn_spelling(name)
            if command is None:
                return None
        if command.subcommands and len(args) > 1:
            return command.subcommands.get(args[1].lower())
        return command

    def command_named(self, full_name: bytes) -> Command | None:
        """The command that a name such as `get` or `config|get` stands for."""
        name, bar, subcommand = full_name.lower().partition(b"|")
        found = self.offered_commands.get(name)
        return found.subcommands.get(subcommand) if found is not None and bar else found

    def rename_commands(self) -> None:
        """Apply `rename-command`, before serving. An empty name removes the command. Raises ConfigError."""
        offered = self.offered_commands
        for line in self.settings.rename_lines:
            old_name, new_name = [to_bytes(value).lower() for value in line.values]
            if old_name not in offered:
                raise line.error("No such command in rename-command")
            command = offered.pop(old_name)
            if new_name in offered:
                raise line.error("Target command name already exists")
            if new_name:
                offered[new_name] = command

    def failure(self, message: str) -> Failure:
        """An error reply, counted."""
        self.stats.count_error(message)
        return Failure(message)

    def failure_of(self, command: Command, error: Exception) -> Failure:
        """The reply for what a handler has just raised. Anything but CommandError is a bug, and logged."""
        command.failed_calls += 1
        if isinstance(error, CommandError):
            return self.failure(str(error))
        log.exception("Internal error in the '%s' command.", command.name)
        kind = type(error).__name__
        return self.failure(
            f"ERR internal error in the '{command.name}' command ({kind}); see the server's log"
        )

    def _turn_away(self, connection: Connection, message: str) -> None:
        self.stats.rejected_connections += 1
        connection.send(Failure(message))
        connection.close_after_reply()

    def _learn_spelling(self, name: bytes) -> Command | None:
        command = self.offered_commands.get(name.lower()) if len(name) <= _MAX_NAME_BYTES else None
        if command is not None and (name.islower() or name.isupper()):
            self._spellings[name] = command
        return command
