"""Feeds the state machines of slot moves, and carries out what they decide."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Final

import trio

from node.cluster.moves import move as words
from node.cluster.moves import wire
from node.cluster.moves.applying import Applier
from node.cluster.moves.barriers import DiskBarrier, ReplicaBarrier
from node.cluster.moves.exports import Export
from node.cluster.moves.hidden_keys import HiddenKeys
from node.cluster.moves.imports import Import
from node.cluster.moves.ledger import Entry, Step, parse_slots
from node.cluster.moves.move import Barrier, Move, Outlet
from node.cluster.moves.mover import Mover
from node.cluster.moves.receiver import Receiver
from node.cluster.moves.sealed_slots import SealedSlots
from node.cluster.moves.sender import Sender
from node.cluster.moves.stops import Stops
from node.cluster.moves.stored_ledger import StoredLedger
from node.cluster.protocol import names, slot_sets
from node.cluster.protocol.machine import Machine
from node.cluster.protocol.topology import Member
from node.core.client import Client
from node.core.node import Node
from node.core.timers import run_each
from node.persistence.service import Persistence
from node.replication.manager import Replication
from slotwise_kit.process.log import log
from slotwise_kit.resp.replies import CommandError
from slotwise_kit.resp.words import to_text

_IDLE_STEP_S: Final = 0.05
_DIRECTIVES: Final = (
    "repl-timeout",
    "cluster-manual-failover-timeout",
    "cluster-slot-migration-log-max-len",
    "slot-migration-max-failover-repl-bytes",
)
_BAD_MESSAGE: Final = "ERR CLUSTER SYNCSLOTS is for Slotwise's own nodes, and this is none of its messages"


class Moves:
    """Implements `Shard`. Its task takes a step after each turn of the reactor, while there is work."""

    def __init__(
        self,
        node: Node,
        persistence: Persistence,
        replication: Replication,
        machine: Machine,
        now_ms: Callable[[], int],
        operating: Callable[[], AbstractContextManager[object]],
        save_topology: Callable[[], bool],
        is_migrating_keys: Callable[[], bool],
    ) -> None:
        self._node = node
        self._db = node.keyspace.databases[0]
        self._persistence = persistence
        self._replication = replication
        self._machine = machine
        self._topology = machine.topology
        self._now_ms = now_ms
        self._operating = operating
        self.save_topology = save_topology
        self.is_migrating_keys = is_migrating_keys
        self.mover = Mover(machine.context, machine.operations, self)
        self.ledger = self.mover.ledger
        self.sealed = SealedSlots(node)
        self.stops = Stops(node)
        self._keys = HiddenKeys(node, self.ledger, self._pace, self.stops)
        self.record = self._keys.record
        StoredLedger(persistence, replication, self.mover, self._keys, operating)
        self._receivers: dict[int, Receiver] = {}  # By client ID.
        self._lost: list[tuple[Export, Sender, str]] = []  # A sender can fail in the middle of a step.
        self._importer = node.internal_client()
        self._importer.trusted = True
        self._generation = self._db.generation
        self._is_due = trio.Event()
        self._is_stepping = False
        node.hooks.on_close.append(self._forget)
        node.add_info("cluster", lambda: {"cluster_hidden_keys": self._db.hidden_count()})
        node.config.follow(self._configure, *_DIRECTIVES)
        node.spawn(self._run)

    # For commands and the cluster

    def start(self, slots: int, target: Member, max_bytes_per_s: int) -> None:
        self._note_flush()
        self.mover.start(slots, target).max_bytes_per_s = max_bytes_per_s

    def receive(self, client: Client, message: list[bytes]) -> None:
        """Take the words after CLUSTER SYNCSLOTS. Raises CommandError."""
        receiver = self._receivers.get(client.id)
        if receiver is None:
            self._open(client, [to_text(word) for word in message])
        else:
            if receiver.move is not None:
                receiver.move.heard_ms = self._now_ms()
            receiver.take(message)
        self._is_due.set()

    def known(self) -> list[Move]:
        """The moves that run, and the last that have ended."""
        with self._operating():
            self.mover.collect()
        self._trim_history()
        return [*self.mover.history, *self.mover.running()]

    def backlog_bytes(self, move: Move) -> int:
        outlet = move.outlet if isinstance(move, Export) else None
        return 0 if outlet is None else outlet.backlog_bytes()

    def buffered_bytes(self) -> int:
        outlets = (move.outlet for move in self.mover.exports.running.values())
        return sum(outlet.buffered_bytes() for outlet in outlets if isinstance(outlet, Sender))

    def discard(self, slots: int) -> None:
        """Have the keys of slots that we gave away removed, since an old file has brought them back."""
        self.ledger.apply(Entry(Step.DISCARD, slots))
        self.mover.note_loaded()
        self._keys.refresh()

    def leave_shard(self) -> None:
        if self.ledger.listing():
            self.record(Entry(Step.RESET))

    def follow_topology(self) -> None:
        topology, ledger = self._topology, self.ledger
        is_primary = topology.myself.is_primary
        if ledger.leftovers and is_primary and self._has_data() and not self._replication.is_replica:
            wanted = topology.myself.slots | slot_sets.from_slots(topology.importing)
            if regained := ledger.leftovers & wanted:
                self._keys.remove_now(regained)
        closed, serves_reads = self.mover.closed_slots()
        self.sealed.update(closed & topology.myself.slots, serves_reads)  # The target's claim may come first.
        if not self._is_stepping:
            self.wake()

    def wake(self) -> None:
        if self._has_work():
            self._is_due.set()

    # As the state machines' `Shard`

    def is_in_charge(self) -> bool:
        node = self._node
        is_primary = self._topology.myself.is_primary and not self._replication.is_replica
        may_write = not (
            node.state.unconfirmed or node.pauses.writes or self._machine.restart_check.is_pending
        )
        return is_primary and may_write and self._has_data()

    def obstacle(self) -> str:
        for link in self._replication.feed.links.values():
            if link.uses_psync and link.replconf.wants_stream and not link.replconf.follows_slot_moves:
                return f"The replica {link.name} is a Redis or an older Slotwise, and cannot follow this move"
        if self._node.state.too_few_replicas:
            return "This node has fewer good replicas than min-replicas-to-write"
        return "This node cannot write to its disk" if self._node.state.disk_error else ""

    def barrier(self, on_disk: bool = False) -> Barrier:
        disk: Barrier = DiskBarrier(self._node, self._persistence.aof) if on_disk else lambda: True
        replicas = ReplicaBarrier(self._node, self._replication, self._topology, only_paces=False)
        return lambda: disk() and replicas()

    def has_keys(self, slots: int) -> bool:
        return any(map(self._db.stored_in_slot, slot_sets.each(slots)))

    def dial(self, move: Move, member: Member) -> Outlet:
        assert isinstance(move, Export)
        exports = self.mover.exports

        def hear(message: list[str]) -> None:
            self._machine.begin(self._now_ms())
            exports.hear(move, message)
            self._is_due.set()

        def lose(reason: str) -> None:
            self._lost.append((move, sender, reason))
            self._is_due.set()

        libraries = self._persistence.libraries
        sender = Sender(self._node, libraries, move, member, hear, lose, self.wake)
        return sender

    # Steps

    def _has_data(self) -> bool:
        return self._persistence.loaded.is_set() and not self._node.state.loading

    def _has_work(self) -> bool:
        has_leftovers = self.ledger.leftovers != 0 and self._topology.myself.is_primary
        return (
            self.mover.has_work or has_leftovers or bool(self.mover.exports.ended or self.mover.imports.ended)
        )

    async def _run(self) -> None:
        after_turn = self._node.reactor.after_replies
        await self._persistence.loaded.wait()
        self.follow_topology()
        while True:
            await self._is_due.wait()
            after_turn.append(self.wake)
            while self._has_work():
                self._is_due, self._is_stepping = trio.Event(), True
                run_each([self._step])
                self._is_stepping = False
                with trio.move_on_after(_IDLE_STEP_S):
                    await self._is_due.wait()
            after_turn.remove(self.wake)
            self._is_due = trio.Event()

    def _step(self) -> None:
        if self._stops_here():
            return
        with self._operating():
            self._note_flush()
            while self._lost:
                move, sender, reason = self._lost.pop()
                if move.outlet is sender:
                    self.mover.exports.give_up(move, reason)
            if self.is_in_charge():
                for receiver in list(self._receivers.values()):
                    if receiver.move is not None and not receiver.move.is_over:
                        self._work_on(receiver, receiver.move)
            if self._has_data() and not self._stops_here():
                self.mover.advance()
            if not self._stops_here() and self.ledger.leftovers and self.is_in_charge():
                self._keys.remove_some()
        self._trim_history()

    def _stops_here(self) -> bool:
        if self.stops.point:
            for move in self.mover.running():
                self.stops.reach(move.state)
        return self.stops.is_pending

    def _work_on(self, receiver: Receiver, move: Import) -> None:
        imports = self.mover.imports
        try:
            problem = receiver.work(lambda message: imports.hear(move, message), self._pace)
        except Exception as error:  # As in dispatch: a fault in one handler must not end the node.
            log.exception("A command of the slot move %s failed.", move.name)
            problem = f"A command from the source failed: {error}"
        if problem and not move.is_over:
            imports.give_up(move, problem)
        elif receiver.can_work:
            self._is_due.set()

    def _pace(self) -> Barrier:
        return ReplicaBarrier(self._node, self._replication, self._topology, only_paces=True)

    def _note_flush(self) -> None:
        if self._generation != self._db.generation:
            self._generation = self._db.generation
            self.mover.note_flush()

    def _open(self, client: Client, message: list[str]) -> None:
        kind, *rest = message
        if kind == wire.FOR:
            myself = self._topology.myself
            if rest != [myself.id, myself.shard_id]:
                client.connection.close_after_reply()
                raise CommandError(f"ERR This is the node {myself.id} of the shard {myself.shard_id}")
            return
        ids = rest[:1] + rest[2:]
        if len(rest) != {words.BEGIN: 4, words.RESOLVE: 3}.get(kind) or not all(
            map(names.NODE_ID.fullmatch, ids)
        ):
            raise CommandError(_BAD_MESSAGE)
        try:
            slots = parse_slots(rest[1])
        except ValueError:
            slots = 0
        if not slots:
            raise CommandError(_BAD_MESSAGE)
        self._receivers[client.id] = receiver = Receiver(self._node, self._persistence.libraries, client)
        with self._operating():
            self._note_flush()
            if kind == words.RESOLVE:
                self.mover.imports.resolve(rest[0], slots, rest[2], receiver)
            else:
                receiver.applier = Applier(self._node, self._importer, slot_sets.lookup_table(slots))
                receiver.move = self.mover.imports.begin(rest[0], slots, rest[2], rest[3], receiver)

    def _forget(self, client: Client) -> None:
        if (receiver := self._receivers.pop(client.id, None)) is not None:
            self.mover.imports.lose(receiver)
            self._is_due.set()

    def _configure(self) -> None:
        config, limits = self._node.config, self.mover.limits
        limits.silence_ms = config.repl_timeout * 1000
        limits.pause_ms = config.cluster_manual_failover_timeout
        limits.backlog_bytes = config.slot_migration_max_failover_repl_bytes
        self._trim_history()

    def _trim_history(self) -> None:
        history = self.mover.history
        del history[: max(len(history) - self._node.config.cluster_slot_migration_log_max_len, 0)]
