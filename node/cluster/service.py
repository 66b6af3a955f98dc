"""Feeds the protocol machine and carries out its effects. Redis: `clusterBeforeSleep` in cluster.c."""

import random
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from time import monotonic, time
from typing import Final

import trio

from node.cluster import settings
from node.cluster.bus import Bus, BusLink
from node.cluster.client_view import ClientView
from node.cluster.config_store import ConfigStore
from node.cluster.local_data import LocalData
from node.cluster.migration.migrator import Migrator
from node.cluster.migration.outgoing import Source
from node.cluster.moves.service import Moves
from node.cluster.protocol.context import Effects
from node.cluster.protocol.machine import TICK_MS, Machine, new_topology
from node.cluster.protocol.messages import Address, Kind, Message
from node.cluster.protocol.operations import Operations, RefusedError
from node.cluster.protocol.topology import Member
from node.cluster.pulses import PeerPulses
from node.cluster.redirects import Redirects
from node.cluster.relay import Relay
from node.cluster.slot_flush import SlotFlusher
from node.cluster.slot_meter import SlotMeter
from node.cluster.slot_mirror import SlotMirror
from node.cluster.statistics import describe_links, summarize
from node.core.client import Client
from node.core.node import Node
from node.core.timers import run_each
from node.persistence.service import Persistence
from node.replication.manager import Replication
from node.server.memory import MemoryUse
from node.server.pulse import Pulse
from slotwise_kit.process.log import log
from slotwise_kit.resp.replies import CommandError, Reply

_CHORE_INTERVAL_S: Final = 1.0
_PAUSE_PURPOSE: Final = "failover_in_progress"
_NOT_CONFIRMED: Final = "NOMASTERLINK Restarted, and not yet sure that I am the master and have the data"


class Cluster:
    def __init__(
        self,
        node: Node,
        persistence: Persistence,
        replication: Replication,
        migrator: Migrator,
        pulse: Pulse,
        memory: MemoryUse,
    ) -> None:
        self._node = node
        self._pulse = pulse
        # Gossip carries Unix times, but a step of the wall clock must not look like a timeout.
        self._clock_origin_s = time() - monotonic()
        self._bus_port = settings.bus_port(node.config)
        self.store = ConfigStore(node.config.cluster_config_file)
        rng = random.Random()
        saved = self.store.load()
        self.topology = saved or new_topology(rng)
        log.info(
            "%s, I'm %s", "Node configuration loaded" if saved else "A new node", self.topology.myself.id
        )
        self._data = LocalData(node, persistence, replication, self.topology)
        current = settings.read_settings(node.config, self._bus_port)
        self.machine = Machine(self.topology, current, self._data, rng, self._now_ms())
        self.bus = Bus(node, self._bus_port, self)
        self._pulses = PeerPulses(node, self.machine.context, self.bus, self._hear_beat)
        self.moves = Moves(
            node,
            persistence,
            replication,
            self.machine,
            self._now_ms,
            self.operating,
            self._save_for_move,
            lambda: bool(migrator.in_flight),
        )
        self.redirects = Redirects(node, migrator, self.moves.sealed, self.machine.context)
        self.mirror = SlotMirror(node, persistence, replication.feed, self.machine.context, self.operating)
        self.as_source = Source(self.topology, self.mirror, self.redirects.stale_copies)
        self.flusher = SlotFlusher(node, replication, self.topology, self.redirects, self.moves.sealed)
        self.meter = SlotMeter(node, replication.feed)
        self._routed = (-1, 0)
        self._must_save = False
        self._saved_for_move = -1  # The revision, if a move has saved it since the last turn.
        self._once_saved: list[tuple[Member, Message]] = []
        self._pauses_writes = False
        self._chores_at_s = 0.0
        self._attach(persistence, replication)
        memory.count("mem_cluster_slot_export", self.moves.buffered_bytes, causes_eviction=False)
        self._align_node()
        self.store.save(self.topology)

    def _attach(self, persistence: Persistence, replication: Replication) -> None:
        node, durability = self._node, replication.durability
        node.hooks.router = self.redirects.router
        Relay(node, durability, self.machine.context, self.bus)
        node.reactor.before_replies.append(self._save_if_required)
        node.hooks.on_reset_stats.append(self.bus.reset_statistics)
        node.hooks.on_exit.append(self._save_if_changed)
        node.add_info("cluster", lambda: {"cluster_bus_port": self.topology.myself.address.bus_port})
        node.add_info("cluster", lambda: {"cluster_replica_stale": self.topology.is_stale})
        node.add_info("clients", lambda: {"cluster_connections": len(self.bus.links())})
        node.add_info("memory", self._memory_info)
        persistence.after_load.append(self._loaded)
        replication.sync_refusal = lambda: _NOT_CONFIRMED if self.machine.restart_check.is_pending else None
        self.machine.handover.obstacle = lambda replica: durability.obstacle_to_handover(
            (replica.address.ip, replica.address.port)
        )
        node.config.follow(self._configure, *settings.DIRECTIVES)
        node.spawn(self._run)

    @contextmanager
    def operating(self) -> Iterator[Operations]:
        """For commands. What the operations change is saved before the reply leaves."""
        self.machine.begin(self._now_ms())
        try:
            yield self.machine.operations
        except RefusedError as refusal:
            raise CommandError(f"ERR {refusal}") from None
        finally:
            self._apply(self.machine.finish())

    def summary(self) -> Mapping[str, object]:
        return summarize(self.machine.context, self.bus, self.store, len(self.moves.mover.running()))

    def links(self) -> Reply:
        return describe_links(self.topology, self.bus)

    def seen_by(self, client: Client) -> ClientView:
        return ClientView(self.machine.context, client)

    def meet(self, host: str, port: int, bus_port: int) -> None:
        with self.operating() as operations:
            operations.meet(Address(host, port, bus_port))

    def reset(self, hard: bool) -> None:
        with self.operating() as operations:
            operations.reset(hard)
        self.moves.leave_shard()
        self._data.leave_shard()

    def hand_over(self) -> bool:
        """One step of leaving our slots to a replica. Returns whether that is still worth waiting for."""
        with self.operating():
            return self.machine.handover.invite_successor()

    # As a witness for `RoleCheck`

    def ask_after(self, silence_s: float) -> bool:
        with self.operating():
            return self.machine.stall_check.begin(int(silence_s * 1000))

    def has_confirmed(self) -> bool:
        return self.machine.stall_check.is_over()

    # From the bus

    def link_opened(self, member: Member) -> None:
        self._apply(self.machine.link_opened(self._now_ms(), member))

    def link_closed(self, member: Member) -> None:
        self._apply(self.machine.link_closed(self._now_ms(), member))

    def receive(self, message: Message, link: BusLink) -> None:
        if message.kind is Kind.PUBLISH or message.kind is Kind.PUBLISH_SHARD:
            self._receive_published(message)
            return
        if message.kind is Kind.LISTEN:
            if message.sender in self.topology.members:
                self._pulse.add_listener(link.connection.fd)
            link.connection.close()
            return
        if message.kind is Kind.HANDOVER_REQUEST and self._node.state.busy:
            return  # A running script would go on writing after the pause had begun.
        effects = self.machine.receive(self._now_ms(), message, link.origin)
        self.bus.attribute(link, self.topology.members.get(message.sender))
        for reply in effects.replies:
            self.bus.reply(link, reply)
        self._apply(effects)
        if (dialled := link.origin.dialled) is not None and dialled.id == message.sender:
            self._pulses.answered(dialled, link.origin.peer_ip)

    def _hear_beat(self, member: Member) -> None:
        run_each([lambda: self._apply(self.machine.hear_beat(self._now_ms(), member))])

    def _receive_published(self, message: Message) -> None:
        if (sender := self.topology.members.get(message.sender)) is not None:
            sender.heard_at_ms = self._now_ms()
            self._node.pubsub.publish(message.channel, message.payload, message.kind is Kind.PUBLISH_SHARD)

    # Carrying out

    def _apply(self, effects: Effects) -> None:
        """Nothing is sent before the end of the reactor's turn, and `_save_if_required` runs first."""
        for level, text in effects.logs:
            log.log(level, "%s", text)
        if effects.must_save:
            self._must_save = True
            self._once_saved += effects.sends_once_saved
            self._node.reactor.hub.wake()
        for member in effects.hang_ups:
            self.bus.hang_up(member)
        for member, host in effects.dials:
            self.bus.dial(member, host)
        self.bus.send(effects.sends)
        if effects.lost_slots:
            self._data.lost_slots |= effects.lost_slots
        if not self._node.state.busy:
            self._align_node()

    def _align_node(self) -> None:
        self.mirror.review()
        self._data.follow_role()
        self.moves.follow_topology()
        if self._routed != (routed := (self.topology.revision, self.moves.sealed.slots)):
            self._routed = routed
            self.redirects.refresh()
            self.meter.follow_slots(self.topology.myself.shard_primary.slots)
        self._data.drop_lost_keys(self.moves.ledger)
        if self._pauses_writes != self.machine.handover.pauses_writes:
            self._pauses_writes = not self._pauses_writes
            if self._pauses_writes:
                self._node.pauses.begin(_PAUSE_PURPOSE, hands_over=True)
            else:
                self._node.pauses.end(_PAUSE_PURPOSE)

    def _save_if_required(self) -> None:
        """One save covers a whole pipeline of commands."""
        if self._must_save:
            self._must_save = False
            sends, self._once_saved = self._once_saved, []
            is_saved, self._saved_for_move = self._saved_for_move == self.topology.revision, -1
            if (is_saved and not sends) or self._save():
                self.bus.send(sends)

    def _save_for_move(self) -> bool:
        """Clients wait meanwhile, so the end of the turn does not save the same again."""
        saved = self._save()
        self._saved_for_move = self.topology.revision if saved else -1
        return saved

    def _save(self) -> bool:
        saved = self.store.save(self.topology)
        self.machine.note_save(saved)
        return saved

    def _save_if_changed(self) -> None:
        if self.store.saved_revision != self.topology.revision:
            self.store.save(self.topology)

    async def _run(self) -> None:
        while True:
            run_each([self._tick])
            await trio.sleep(TICK_MS / 1000)

    def _tick(self) -> None:
        self._apply(self.machine.tick(self._now_ms()))
        if monotonic() - self._chores_at_s >= _CHORE_INTERVAL_S:
            self._chores_at_s = monotonic()
            self._save_if_changed()
            self.bus.close_silent_links()
            self._pulses.drop_former_members()

    def _configure(self) -> None:
        self.machine.configure(settings.read_settings(self._node.config, self._bus_port))

    def _loaded(self) -> None:
        with self.operating():
            self.moves.discard(self._data.loaded(self.moves.ledger))

    def _memory_info(self) -> Mapping[str, object]:
        return {"mem_cluster_links": sum(link.buffered_bytes() for link in self.bus.links())}

    def _now_ms(self) -> int:
        return int((self._clock_origin_s + monotonic()) * 1000)
