"""The state that the parts of one node share."""

import os
from collections.abc import Awaitable, Callable
from functools import partial
from time import time
from typing import Final

import trio

from node.config.directives import Config
from node.core.blocking import Blocking
from node.core.client import CallState, Client
from node.core.hooks import Executor, Hooks, State
from node.core.pauses import Pauses
from node.core.timers import Alarm
from node.core.write_stream import WriteStream
from node.store import events
from node.store.events import event_mask
from node.store.keyspace import Keyspace
from slotwise_kit.cluster.slots import key_slot
from slotwise_kit.net.connection import Connection
from slotwise_kit.process.log import set_log_role
from slotwise_kit.resp.replies import Reply
from slotwise_kit.server.access import stock_users
from slotwise_kit.server.command import Command
from slotwise_kit.server.server import Server
from slotwise_kit.server.tls import Tls

_INFO_SECTIONS: Final = (
    *("server", "clients", "memory", "persistence", "stats", "replication", "cpu", "modules"),
    *("commandstats", "errorstats", "latencystats", "cluster", "keyspace"),
)


class Node(Server[Client]):
    """`node.assembly` builds one, and then each part (replication, persistence...) attaches itself to it."""

    def __init__(
        self,
        config: Config,
        commands: dict[bytes, Command],
        nursery: trio.Nursery,
        new_call: "Callable[[Node, Client], CallState]",
    ) -> None:
        super().__init__(config, commands, stock_users(commands.values()))
        self.config = config
        self.run_id = os.urandom(20).hex()
        self.tls = Tls(config, "tls-cluster")
        self.keyspace = Keyspace(config.databases, key_slot if config.cluster_enabled else None)
        self.stream = WriteStream(self.reactor.hub, self._keys_of)
        self.state = State()
        self.hooks = Hooks()
        self.alarm = Alarm()
        self.executor = Executor(self)
        self.info_sources = {section: [] for section in _INFO_SECTIONS}
        self._nursery = nursery
        self._new_call: Callable[[Client], CallState] = partial(new_call, self)
        self.blocking = Blocking(self.alarm, self.stats)
        self.pauses = Pauses(self.alarm, self.keyspace, self.state)
        self.nobody = self.internal_client()

        self.reactor.before_replies.append(self.stream.flush)
        self.alarm.listeners += [self.blocking.time_out, self.pauses.time_out]
        self.keyspace.on_event = self._publish_event
        self.keyspace.on_dropped = self._replicate_drop
        self.refresh_clock()
        config.follow(self._apply_settings, "notify-keyspace-events", "proto-max-bulk-len")

    def spawn(self, task: Callable[[], Awaitable[object]]) -> None:
        """Start a background task. An exception that escapes it ends the node."""
        self._nursery.start_soon(task)

    def stop(self) -> None:
        """End the process at once: whatever should be saved has been."""
        self._nursery.cancel_scope.cancel()

    def refresh_clock(self) -> None:
        """For work on keys outside a command. Commands have the clock set for them."""
        self.keyspace.now_ms = int(time() * 1000)

    def set_replica(self, is_replica: bool) -> None:
        self.state.is_replica = is_replica
        self.keyspace.keeps_expired = is_replica or self.pauses.writes
        set_log_role("S" if is_replica else "M")

    def new_client(self, connection: Connection, client_id: int) -> Client:
        return Client(self, connection, client_id, self.config, self._new_call)

    def hello_fields(self) -> dict[str, Reply]:
        return {
            "version": self.config.announce_redis_version,
            "mode": "cluster" if self.config.cluster_enabled else "standalone",
            "role": "replica" if self.state.is_replica else "master",
        }

    def internal_client(self) -> Client:
        """A client with no socket, for scripts and for replaying files. Make one and keep it."""
        client = self.new_client(Connection(self.reactor.hub, None), self.next_client_id())
        client.authenticated = True
        client.muted = True
        client.call.can_block = False
        return client

    def reset_client(self, client: Client) -> None:
        """Undo all that ties a client to the shared state."""
        client.end_transaction()
        self.pubsub.unsubscribe_all(client)
        for hook in self.hooks.on_reset:
            hook(client)

    def forget(self, client: Client) -> None:
        super().forget(client)
        self.pauses.postponed.pop(client.id, None)
        self.blocking.cancel(client)
        self.reset_client(client)
        for hook in self.hooks.on_close:
            hook(client)
        client.call.client = self.nobody  # Breaks a cycle: the collector never looks at old objects.

    def _publish_event(self, database: int, event: bytes, key: bytes) -> None:
        if self.keyspace.event_mask & events.KEYSPACE:
            self.pubsub.publish(b"__keyspace@%d__:%b" % (database, key), event, reveals_data=True)
        if self.keyspace.event_mask & events.KEYEVENT:
            self.pubsub.publish(b"__keyevent@%d__:%b" % (database, event), key, reveals_data=True)

    def _keys_of(self, args: list[bytes]) -> list[bytes]:
        command = self.lookup(args, False)
        return [] if command is None else command.keys_in(args)

    def _replicate_drop(self, database: int, key: bytes) -> None:
        self.stream.add(database, [b"DEL", key])

    def _apply_settings(self) -> None:
        self.keyspace.event_mask = event_mask(self.config.notify_keyspace_events)
        for client in self.clients.values():
            if not client.trusted:
                client.parser.max_bulk_bytes = self.config.proto_max_bulk_len
