"""What a node adds to a client: transactions, waits, its role in replication, and its switches."""

from collections.abc import Callable

from node.config.directives import Config
from node.core.block import Block
from node.core.write_stream import EVERYWHERE, Batch
from node.store.keyspace import Database
from node.store.watches import Watch
from slotwise_kit.net.connection import Connection
from slotwise_kit.resp.replies import Reply
from slotwise_kit.server.call import BaseCall
from slotwise_kit.server.client import BaseClient, Host
from slotwise_kit.server.command import NO_COMMAND, Command
from slotwise_kit.server.server import Server


class Transaction:
    """What has been queued since MULTI."""

    def __init__(self) -> None:
        self.queued: list[tuple[Command, list[bytes]]] = []
        self.queued_bytes = 0
        self.failed = False
        self.flags_of_any = 0
        self.flags_of_all = -1


class Client(BaseClient):
    """A `trusted` one replays a primary's stream or a file, and its keys never count as expired."""

    def __init__(
        self,
        host: "Host[Client]",
        connection: Connection,
        client_id: int,
        config: Config,
        new_call: "Callable[[Client], CallState]",
    ) -> None:
        super().__init__(host, connection, client_id)
        self.config = config
        self.call = new_call(self)

        self.is_primary = False  # The link to this node's primary.
        self.is_replica = False
        self.is_monitor = False
        self.is_script = False

        self.muted = False  # Gets no replies.
        self.skipped_replies = 0  # Commands, the running one included, whose replies are dropped.
        self.no_touch = False
        self.no_evict = False
        self.asking = False
        self.reads_from_replica = False  # READONLY.

        self.transaction: Transaction | None = None
        self.watch = Watch()
        self.block: Block | None = None
        self.postponed: list[bytes] | None = None  # A request that waits for a pause to end.
        self.last_write = Batch()
        # Bytes of an open transaction or a blocked command, which a `Meter` counts when that ends.
        self.unmetered_in = 0
        self.unmetered_out = 0

    def reply(self, reply: Reply) -> None:
        if not self.muted and not self.skipped_replies:
            self.out.add(reply)

    def end_transaction(self) -> None:
        self.transaction = None
        if self.watch.keys:
            self.watch.clear()

    def kind(self) -> str:
        return "primary" if self.is_primary else "replica" if self.is_replica else super().kind()

    def context(self) -> str:
        return "lua" if self.is_script else "toplevel" if self.transaction is None else "multi"

    def may_be_silent(self) -> bool:
        listens = self.is_monitor or self.is_replica or self.is_primary
        return listens or self.block is not None or self.postponed is not None or super().may_be_silent()

    def input_bytes(self) -> int:
        queued = 0 if self.transaction is None else self.transaction.queued_bytes
        return self.parser.buffered_bytes() + queued

    def output_grew(self) -> None:
        if not (self.is_replica or self.is_primary):  # Replication applies the limits of its links.
            super().output_grew()


class CallState(BaseCall[Client]):
    """The part of a `Call` that belongs to the client, for code that has no need of the node."""

    def __init__(self, server: Server[Client], client: Client, db: Database) -> None:
        super().__init__(server, client, NO_COMMAND)
        self.db = db
        self.targets = EVERYWHERE  # Where its writes go; a script can narrow this.
        self.replicated = False  # The handler has said what the write stream gets.
