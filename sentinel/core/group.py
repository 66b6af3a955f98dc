"""A group: one monitored primary, its replicas, and the other sentinels that watch it."""

from dataclasses import dataclass, field
from enum import Enum

from sentinel.core.address import Address
from sentinel.core.context import NEVER_MS, Context
from sentinel.core.effects import Event, Level
from sentinel.core.members import DataNode, Peer, PeerProbes
from sentinel.core.settings import GroupSettings
from sentinel.insync.view import InSyncView


class Stage(Enum):
    """The stages of a failover, in order. The values are what SENTINEL MASTER shows."""

    ELECTION = "wait_start"
    SELECTION = "select_slave"
    SENDING = "send_slaveof_noone"
    PROMOTION = "wait_promotion"
    REPOINTING = "reconf_slaves"


class Mode(Enum):
    AUTOMATIC = "automatic"
    # An operator's request. It goes ahead without a majority, and is lossless if the primary is up.
    PLANNED = "planned"
    # The same, but only with a majority.
    COORDINATED = "coordinated"
    # An operator's request to promote without asking the primary to hand over.
    FORCED = "forced"


@dataclass
class Repointing:
    """How far one replica has come in moving to the new primary."""

    sent_ms: int
    flag: str = "reconf_sent"


@dataclass
class Failover:
    """A failover that this sentinel leads, or hopes to."""

    epoch: int
    mode: Mode
    started_ms: int
    stage_since_ms: int
    stage: Stage = Stage.ELECTION
    chosen: DataNode | None = None
    # The old primary was asked to swap roles with the chosen replica.
    is_handover: bool = False
    ordered_ms: int = NEVER_MS
    repointing: dict[DataNode, Repointing] = field(default_factory=dict)


class Group:
    def __init__(
        self, context: Context, probes: PeerProbes, name: str, address: Address, settings: GroupSettings
    ) -> None:
        self.context = context
        self.name = name
        self.settings = settings
        self.peer_probes = probes
        self.primary = DataNode(context, settings, address)
        self.replicas: list[DataNode] = []
        self.peers: dict[str, Peer] = {}
        # Orders the announcements of who is primary. For a cluster shard, the primary's own config epoch.
        self.config_epoch = 0
        self.in_cluster = False
        self.in_sync = InSyncView()
        self.watched_since_ms = context.now_ms
        self.switched_ms = NEVER_MS

        self.agreed_down_since_ms: int | None = None
        self.voted_epoch = 0
        # Not saved: after a restart the epoch alone is enough to refuse a second vote.
        self.voted_for = ""
        self.failover: Failover | None = None
        # When this sentinel means to stand for election, and the time before which it will not.
        self.stand_at_ms: int | None = None
        self.hold_until_ms = NEVER_MS
        self.lacked_replica_until_ms = NEVER_MS

    @property
    def nodes(self) -> list[DataNode]:
        return [self.primary, *self.replicas]

    @property
    def majority(self) -> int:
        """More than half of all the sentinels known, this one and the unreachable ones included."""
        return (len(self.peers) + 1) // 2 + 1

    def find_node(self, address: Address) -> DataNode | None:
        return next((node for node in self.nodes if self.context.names.same(node.address, address)), None)

    def follows_primary(self, node: DataNode) -> bool:
        return self.context.names.same(self.primary.address, node.report.follows)

    def add_replica(self, address: Address) -> DataNode:
        replica = DataNode(self.context, self.settings, address)
        self.replicas.append(replica)
        self.context.save()
        return replica

    def remove_replica(self, replica: DataNode) -> None:
        replica.disconnect()
        self.replicas.remove(replica)
        self.context.save()

    def add_peer(self, run_id: str, address: Address) -> Peer:
        peer = self.peers[run_id] = Peer(run_id, self.peer_probes.acquire(address))
        self.context.save()
        return peer

    def remove_peer(self, peer: Peer) -> None:
        del self.peers[peer.run_id]
        self.peer_probes.release(peer.address)
        self.context.save()

    def forget_members(self) -> None:
        """Drop all that was discovered. Epochs and votes stay, since they must never fall."""
        for replica in list(self.replicas):
            self.remove_replica(replica)
        for peer in list(self.peers.values()):
            self.remove_peer(peer)
        self.primary.disconnect()
        self.primary = DataNode(self.context, self.settings, self.primary.address)
        self.watched_since_ms = self.context.now_ms
        self._forget_failure()

    def adopt_epoch(self, epoch: int) -> None:
        if epoch > self.context.current_epoch:
            self.context.current_epoch = epoch
            self.context.save()
            self.emit("warning", "+new-epoch", str(epoch))

    def switch_to(self, address: Address, config_epoch: int) -> None:
        """Record a new primary, and have it announced at once."""
        context, old = self.context, self.primary
        self.adopt_epoch(config_epoch)
        self.config_epoch = config_epoch
        context.save()
        new = self.find_node(address) or self.add_replica(address)
        if new is old:
            if not self.in_cluster:
                self.failover = None  # Its epoch has been overtaken, so it could announce nothing.
            return
        # The leader of a shard's failover may well hear of its success from another sentinel.
        is_our_work = self.failover is not None and self.failover.chosen is new
        if is_our_work:
            self.tell("warning", "+promoted-slave", new)
            self.tell("warning", "+failover-end" if self.in_cluster else "+failover-state-reconf-slaves")
        self.replicas[self.replicas.index(new)] = old
        self.primary = new
        self.switched_ms = context.now_ms
        self._forget_failure()
        old.was_deposed, new.was_deposed = True, False
        for node in self.nodes:
            node.was_promoted = False
            node.restarted_ms = None
            node.lost_history_id = ""
            node.role_since_ms = context.now_ms
            node.info_asked_ms = node.hello_sent_ms = NEVER_MS
        for peer in self.peers.values():
            peer.hello_sent_ms = peer.agreed_ms = NEVER_MS
        change = [str(part) for node in (old, new) for part in context.announced(node.address)]
        self.emit("warning", "+switch-master", " ".join([self.name, *change]))
        for replica in self.replicas:
            self.tell("notice", "+slave", replica)
        if script := self.settings.client_reconfig_script:
            role = "leader" if is_our_work else "observer"
            context.effects.scripts.append((script, self.name, role, "start", *change))

    def _forget_failure(self) -> None:
        self.failover = self.agreed_down_since_ms = self.stand_at_ms = None
        self.hold_until_ms = self.lacked_replica_until_ms = NEVER_MS
        for peer in self.peers.values():
            peer.says_down = False

    def tell(self, level: Level, kind: str, about: DataNode | Peer | None = None, detail: str = "") -> None:
        """Emit an event about a member, by default the primary."""
        host, port = self.context.announced(self.primary.address)
        text = f"{self.name} {host} {port}"
        if about is None or about is self.primary:
            text = f"master {text}"
        else:
            address = self.context.announced(about.address)
            title = f"sentinel {about.run_id}" if isinstance(about, Peer) else f"slave {about.address}"
            text = f"{title} {address.host} {address.port} @ {text}"
        self.emit(level, kind, f"{text} {detail}" if detail else text)

    def emit(self, level: Level, kind: str, text: str) -> None:
        effects = self.context.effects
        effects.events.append(Event(level, kind, text))
        if level == "warning" and self.settings.notification_script:
            effects.scripts.append((self.settings.notification_script, kind, text))
