"""The sentinel on the server core: its clients, and what happens around each of their commands."""

from sentinel.shell.clock import now_ms
from sentinel.shell.service import Service
from slotwise_kit.net.connection import Connection
from slotwise_kit.resp.replies import Reply
from slotwise_kit.server.client import BaseClient
from slotwise_kit.server.command import Command
from slotwise_kit.server.dispatcher import BaseDispatcher
from slotwise_kit.server.server import Server


class Client(BaseClient):
    def __init__(self, server: "SentinelServer", connection: Connection, client_id: int) -> None:
        super().__init__(server, connection, client_id)
        self.server = server
        self.service = server.service
        self.machine = server.service.machine


class SentinelServer(Server[Client]):
    def __init__(self, service: Service, commands: dict[bytes, Command]) -> None:
        """Raises ConfigError."""
        super().__init__(service.options, commands, service.users)
        self.service = service
        self.rename_commands()
        _Dispatcher(self)

    def new_client(self, connection: Connection, client_id: int) -> Client:
        return Client(self, connection, client_id)

    def hello_fields(self) -> dict[str, Reply]:
        return {"mode": "sentinel"}


class _Dispatcher(BaseDispatcher[Client]):
    def run(self, client: Client, command: Command, args: list[bytes]) -> Reply:
        """The state machine's effects are saved and carried out before the reply leaves."""
        client.machine.set_time(now_ms())
        reply = super().run(client, command, args)
        client.service.commit()
        return reply
