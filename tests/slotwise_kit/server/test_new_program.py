"""A third program, with its own commands and replies that come later, needs nothing but the core."""

import sys

from tests.support.ports import reserve_ports
from tests.support.resp import Error, pack

PROGRAM = """
import sys
import trio
from slotwise_kit.config.directives import ServerConfig
from slotwise_kit.net.listeners import listen_tcp
from slotwise_kit.resp.replies import CommandError
from slotwise_kit.server.access import stock_users
from slotwise_kit.server.client import BaseClient
from slotwise_kit.server.commands.shared import SHARED_COMMANDS
from slotwise_kit.server.deferred import defer
from slotwise_kit.server.dispatcher import BaseDispatcher
from slotwise_kit.server.server import Server
from slotwise_kit.server.table import CommandTable

table = CommandTable()
table.include(SHARED_COMMANDS)

class Mailbox(Server):
    def new_client(self, connection, client_id):
        return BaseClient(self, connection, client_id)

@table.command("GIVE", arity=2, group="server")
def give(call, args):
    call.server.sender.send_nowait(args[1])
    return 1

@table.command("TAKE", arity=1, group="server")
def take(call, args):
    async def wait():
        if letter := await call.server.receiver.receive():
            return letter
        raise CommandError("ERR empty")
    return defer(call, call.server.nursery, wait)

async def main():
    server = Mailbox(ServerConfig(), table.commands, stock_users(table.commands.values()))
    server.sender, server.receiver = trio.open_memory_channel(9)
    BaseDispatcher(server)
    server.reactor.listen(*listen_tcp(["127.0.0.1"], int(sys.argv[1])), server.accept)
    async with trio.open_nursery() as server.nursery:
        await server.reactor.run()

trio.run(main)
"""


def test_deferred_replies_keep_a_pipeline_in_order_while_others_are_served(servers):
    port = reserve_ports()
    server = servers.add([sys.executable, "-c", PROGRAM, str(port)], port).start()
    client = server.connect()
    client.sock.sendall(
        pack("PING first") + pack("TAKE") + pack("PING between") + pack("TAKE") + pack("PING")
    )
    assert client.read() == b"first"
    assert [server.call("GIVE", letter) for letter in ("a", "")] == [1, 1]
    assert [client.read() for _ in range(4)] == [b"a", b"between", Error("ERR empty"), "PONG"]
