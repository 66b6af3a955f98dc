"""Heartbeats, handshakes and the blacklist. Redis: `clusterProcessGossipSection` in cluster.c."""

from typing import Final

from node.cluster.protocol import names
from node.cluster.protocol.context import Context
from node.cluster.protocol.messages import (
    HANDSHAKE,
    NO_ADDRESS,
    NO_FAILOVER,
    PFAIL,
    PRIMARY,
    REPLICA,
    Address,
    Details,
    GossipEntry,
    Kind,
    Message,
)
from node.cluster.protocol.topology import Member

MIN_GOSSIP_ENTRIES: Final = 3
# A tenth of the members per heartbeat gets each node enough reports within two node timeouts.
MEMBERS_PER_ENTRY: Final = 10
BAN_MS: Final = 60_000
MIN_HANDSHAKE_MS: Final = 1000
NEWCOMER_MS: Final = 1000


class Gossip:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._banned_until_ms: dict[str, int] = {}
        self._readmitted_until_ms: dict[str, int] = {}
        self._handshakes: dict[Member, int] = {}  # With the time at which each began.
        self._newcomers: dict[Member, int] = {}  # With the time at which each joined.
        self._subjects: list[Member] = []
        self._suspects: list[Member] = []
        self._subjects_revision = -1
        self.has_news = False

    def tick(self) -> None:
        now_ms = self._context.now_ms
        for member, began_ms in list(self._handshakes.items()):
            if now_ms - began_ms > max(self._context.settings.node_timeout_ms, MIN_HANDSHAKE_MS):
                self.drop(member)
        if self._newcomers:
            self._newcomers = {each: ms for each, ms in self._newcomers.items() if now_ms - ms < NEWCOMER_MS}
        if self._banned_until_ms:
            self._banned_until_ms = {each: ms for each, ms in self._banned_until_ms.items() if ms > now_ms}

    # Sending

    def heartbeat(self, kind: Kind, about_everyone: bool = False) -> Message:
        context, myself = self._context, self._context.myself
        message = context.message(kind)
        message.gossip = [
            GossipEntry(
                each.id, each.address, each.flags, each.unanswered_since_ms // 1000, each.pong_at_ms // 1000
            )
            for each in self._choose_subjects(about_everyone)
        ]
        message.hostname = myself.hostname
        bans = tuple(
            (each, max(ms - context.now_ms, 0) // 1000) for each, ms in self._banned_until_ms.items()
        )
        message.details = Details(myself.shard_id, myself.nodename, myself.published, bans)
        return message

    def announce(self) -> None:
        """Broadcast a PONG with our state, rather than wait until each member is next pinged."""
        self.has_news = False
        self._context.send(self._context.topology.peers(), self.heartbeat(Kind.PONG))

    def _choose_subjects(self, everyone: bool) -> list[Member]:
        topology = self._context.topology
        if self._subjects_revision != topology.revision:
            self._subjects_revision = topology.revision
            self._subjects = [each for each in topology.peers() if not each.flags & NO_ADDRESS]
            self._suspects = [each for each in topology.peers() if each.flags & PFAIL]
        wanted = max(MIN_GOSSIP_ENTRIES, len(topology.members) // MEMBERS_PER_ENTRY)
        chosen = self._subjects
        if not everyone and wanted < len(chosen):
            # A run from a random start is as fair to each member as a sample, and far cheaper.
            start = self._context.rng.randrange(len(chosen))
            chosen = chosen[start : start + wanted] + chosen[: max(start + wanted - len(chosen), 0)]
        if self._suspects or self._newcomers:
            return list(dict.fromkeys([*chosen, *self._suspects, *self._newcomers]))
        return chosen

    # Joining

    def meet(self, address: Address) -> None:
        """Start a handshake with an address. The entry has a random ID until the node there answers."""
        if all(member.address != address for member in self._handshakes):
            placeholder = names.random_id(self._context.rng)
            member = Member(placeholder, placeholder, address, HANDSHAKE)
            self._handshakes[member] = self._context.now_ms
            self._context.topology.add(member)

    def complete_handshake(self, member: Member, node_id: str) -> None:
        """Give a handshake's entry its real ID."""
        del self._handshakes[member], self._context.topology.members[member.id]
        member.id = member.shard_id = node_id
        member.flags = PRIMARY
        self._welcome(member)

    def admit(self, node_id: str, address: Address) -> Member:
        """Add a node that has introduced itself with MEET."""
        member = Member(node_id, node_id, address)
        self._welcome(member)
        return member

    def hear_of(self, entry: GossipEntry) -> None:
        """Add a node that a member knows and we do not."""
        usable = entry.address.ip and not entry.flags & (NO_ADDRESS | HANDSHAKE)
        if usable and entry.node_id not in self._banned_until_ms:
            flags = (REPLICA if entry.flags & REPLICA else PRIMARY) | entry.flags & NO_FAILOVER
            self._context.topology.add(Member(entry.node_id, entry.node_id, entry.address, flags))

    def expect(self, node_id: str) -> Member | None:
        """Add a node that our primary has named before gossip did. Its address follows by gossip."""
        if node_id in self._banned_until_ms or not names.NODE_ID.fullmatch(node_id):
            return None
        member = Member(node_id, node_id, flags=PRIMARY | NO_ADDRESS)
        self._context.topology.add(member)
        return member

    def _welcome(self, member: Member) -> None:
        if self._banned_until_ms.pop(member.id, None) is not None:
            self._readmitted_until_ms[member.id] = self._context.now_ms + BAN_MS
        self._newcomers[member] = self._context.now_ms
        self._context.topology.add(member)
        self.has_news = True

    # Leaving

    def forget(self, node_id: str, ban_ms: int = BAN_MS) -> None:
        """Remove a node, and blacklist it until everyone else has had time to do the same."""
        context = self._context
        member = context.topology.members.get(node_id)
        if member is not None and member in (context.myself, context.myself.primary):
            return
        if member is not None:
            self.drop(member)
        self._banned_until_ms.setdefault(node_id, context.now_ms + min(ban_ms, BAN_MS))

    def hear_of_ban(self, node_id: str, ban_ms: int) -> None:
        """A node that was met again after being forgotten stays, though others still pass on its ban."""
        if self._readmitted_until_ms.get(node_id, 0) < self._context.now_ms:
            self.forget(node_id, ban_ms)

    def is_banned(self, node_id: str) -> bool:
        return node_id in self._banned_until_ms

    def forget_everyone(self) -> None:
        for member in list(self._context.topology.members.values()):
            if member is not self._context.myself:
                self.drop(member)
        self._banned_until_ms.clear()

    def drop(self, member: Member) -> None:
        self._handshakes.pop(member, None)
        self._newcomers.pop(member, None)
        self._readmitted_until_ms.pop(member.id, None)
        self._context.effects.hang_ups.append(member)
        self._context.topology.remove(member)
