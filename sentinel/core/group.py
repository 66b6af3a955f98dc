"""One monitored primary, its replicas and other sentinels. Redis: `sentinelRedisInstance` in sentinel.c."""

from dataclasses import dataclass, field
from enum import Enum

from sentinel.core.context import NEVER_MS, Context
from sentinel.core.effects import Event, Level
from sentinel.core.lineage import Lineage
from sentinel.core.members import Alias, DataNode, Peer, PeerProbes
from sentinel.core.settings import GroupSettings
from sentinel.insync.view import InSyncView
from slotwise_kit.addresses import Address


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
        self.aliases: list[Alias] = []
        self.lineage = Lineage()
        # The primary has restarted with a new history, and a replica may still hold the old one.
        self.has_unproven_primary = False
        self.newcomer = ("", NEVER_MS)  # The last process to do so, and when it was first seen.
        # The primary is known from a hello, which gives its address and not who it is.
        self.is_primary_unverified = False
        self.moved_ms = NEVER_MS
        self.peers: dict[str, Peer] = {}
        # Orders the announcements of who is primary. For a cluster shard, the primary's own config epoch.
        self.config_epoch = 0
        self.in_cluster = False
        self.in_sync = InSyncView()
        self.watched_since_ms = context.now_ms
        self.switched_ms = NEVER_MS

        self.odown_since_ms: int | None = None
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

    def find_entry(self, address: Address) -> DataNode | None:
        """The member that is listed under the address."""
        return next((node for node in self.nodes if self.context.names.same(node.address, address)), None)

    def find_alias(self, address: Address) -> Alias | None:
        return next((each for each in self.aliases if self.context.names.same(each.address, address)), None)

    def find_node(self, address: Address) -> DataNode | None:
        """The member that was last found at the address, under whichever it is listed."""
        alias = self.find_alias(address) if self.aliases else None
        return (alias and alias.member) or self.find_entry(address)

    def is_at(self, node: DataNode, address: Address | None) -> bool:
        if not self.aliases or address is None:
            return self.context.names.same(node.address, address)
        return self.find_node(address) is node

    def follows_primary(self, node: DataNode) -> bool:
        return self.is_at(self.primary, node.report.follows)

    def names_primary(self, address: Address) -> bool:
        """Whether another sentinel that asks about the address means our primary."""
        same = self.context.names.same
        if same(self.primary.address, address) or self.is_at(self.primary, address):
            return True
        return any(same(address, self.primary_for(peer)) for peer in self.peers.values())

    def primary_for(self, peer: Peer) -> Address:
        """The address by which the peer knows our primary."""
        theirs = peer.primary_address
        if theirs is None or (
            (node := self.find_node(theirs)) and node is not self.primary and node.is_identified
        ):
            return self.context.announced(self.primary.address)
        return theirs

    def add_replica(self, address: Address) -> DataNode:
        replica = DataNode(self.context, self.settings, address)
        self.replicas.append(replica)
        self.context.save()
        return replica

    def remove_replica(self, replica: DataNode) -> None:
        replica.disconnect()
        self.replicas.remove(replica)
        for alias in self.aliases:
            if alias.member is replica:
                alias.member = None
        self.context.save()

    def remove_alias(self, alias: Alias) -> None:
        alias.disconnect()
        self.aliases.remove(alias)

    def move(self, node: DataNode, address: Address) -> None:
        """List a member under a new address. A member that was listed there takes the old one."""
        old, displaced, primary_before = node.address, self.find_entry(address), self.primary.address
        for alias in (self.find_alias(address), self.find_alias(old)):
            if alias in self.aliases:
                self.remove_alias(alias)
        node.move_to(address)
        self.moved_ms = self.context.now_ms
        if displaced is None:
            # Replicas and other sentinels may go on using the old address for a while.
            former = Alias(self.context, self.settings, old)
            former.member, former.mentioned_ms = node, self.context.now_ms
            self.aliases.append(former)
        elif displaced is not node:
            displaced.move_to(old)
        self.context.save()
        self.tell("notice", "+address-switch", node, f"#from {old}")
        if self.primary.address != primary_before:
            self._announce_switch(primary_before, "observer")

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
        for alias in list(self.aliases):
            self.remove_alias(alias)
        self.lineage, self.has_unproven_primary = Lineage(), False
        self.context.save()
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
        self.switch_to_node(self.find_node(address) or self.add_replica(address), config_epoch)

    def switch_to_node(self, new: DataNode, config_epoch: int) -> None:
        """Record a new primary, and have it announced at once."""
        context, old = self.context, self.primary
        self.is_primary_unverified = False
        self.adopt_epoch(config_epoch)
        is_new_epoch, self.config_epoch = config_epoch > self.config_epoch, config_epoch
        context.save()
        if new is old:
            if is_new_epoch and not self.in_cluster:
                self._begin_term()  # Another may have led meanwhile.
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
        self._begin_term()
        old.was_deposed, new.was_deposed = True, False
        for node in self.nodes:
            node.was_promoted = False
            node.restarted_ms = None
            node.lost_history_id = ""
            node.role_since_ms = context.now_ms
            node.info_asked_ms = node.hello_sent_ms = NEVER_MS
        for peer in self.peers.values():
            peer.hello_sent_ms = peer.agreed_ms = NEVER_MS
        self._announce_switch(old.address, "leader" if is_our_work else "observer")
        for replica in self.replicas:
            self.tell("notice", "+slave", replica)

    def _begin_term(self) -> None:
        """Every other member is stale until it has synced with the new primary."""
        report = self.primary.report
        self.lineage.current, self.has_unproven_primary = [], False
        if self.primary.was_promoted and report.is_primary:
            self.lineage.learn(report.origin, report.history_id)
        for node in self.nodes:
            node.identity.is_stale = node is not self.primary
            node.info_asked_ms = NEVER_MS
        for peer in self.peers.values():
            peer.primary_address = None

    def _announce_switch(self, old: Address, role: str) -> None:
        context = self.context
        change = [str(part) for address in (old, self.primary.address) for part in context.announced(address)]
        self.emit("warning", "+switch-master", " ".join([self.name, *change]))
        if script := self.settings.client_reconfig_script:
            context.effects.scripts.append((script, self.name, role, "start", *change))

    def _forget_failure(self) -> None:
        self.failover = self.odown_since_ms = self.stand_at_ms = None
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
