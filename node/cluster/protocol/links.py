"""Keeping a link open to every member, and deciding when to ping. Redis: `clusterCron` in cluster.c."""

from dataclasses import replace
from typing import Final

from node.cluster.protocol.context import Context, Origin
from node.cluster.protocol.gossip import Gossip
from node.cluster.protocol.messages import HANDSHAKE, NO_ADDRESS, Address, Kind, Message
from node.cluster.protocol.topology import LinkState, Member

MIN_PATIENCE_MS: Final = 1000
REDIAL_STEP_MS: Final = 100
MAX_REDIAL_DELAY_MS: Final = 1000
RANDOM_PING_INTERVAL_MS: Final = 1000
RANDOM_PING_CHOICES: Final = 5


class Links:
    def __init__(self, context: Context, gossip: Gossip) -> None:
        self._context = context
        self._gossip = gossip
        self._random_ping_at_ms = context.now_ms
        self._knows_own_ip = False

    def tick(self) -> None:
        context = self._context
        now_ms, timeout_ms = context.now_ms, context.settings.node_timeout_ms
        interval_ms = context.settings.ping_interval_ms or timeout_ms // 2
        for member in context.topology.members.values():
            if member.link is not LinkState.VERIFIED or member.unanswered_since_ms:
                self._tend(member, interval_ms)
            elif now_ms - member.pong_at_ms > interval_ms:
                self.ping(member)
        if now_ms - self._random_ping_at_ms >= RANDOM_PING_INTERVAL_MS:
            self._random_ping_at_ms = now_ms
            self._ping_at_random()

    def opened(self, member: Member) -> None:
        member.link, member.link_since_ms = LinkState.OPEN, self._context.now_ms
        self.ping(member)

    def closed(self, member: Member) -> None:
        if member.link is not LinkState.VERIFIED:
            member.failed_dials += 1
        member.link, member.link_since_ms = LinkState.DOWN, self._context.now_ms

    def ping(self, member: Member) -> None:
        context = self._context
        member.pinged_at_ms = context.now_ms
        member.unanswered_since_ms = member.unanswered_since_ms or context.now_ms
        context.send([member], self._gossip.heartbeat(Kind.MEET if member.flags & HANDSHAKE else Kind.PING))

    def answered(self, member: Member, origin: Origin) -> None:
        """The member has replied on the link that we opened to it."""
        if member.link is not LinkState.VERIFIED and member.hostname and member.failed_dials % 2:
            self._record_address(member, replace(member.address, ip=origin.peer_ip))
        member.link, member.failed_dials = LinkState.VERIFIED, 0
        member.pong_at_ms, member.unanswered_since_ms = self._context.now_ms, 0

    def hear_beat(self, member: Member) -> None:
        """The member is too busy to answer, so the wait for its pong starts again."""
        if member.unanswered_since_ms:
            member.unanswered_since_ms = self._context.now_ms

    def reached_wrong_node(self, member: Member) -> None:
        """Another node answers at the member's address. With a name we can find it again ourselves."""
        self.hang_up(member)
        if not member.hostname:
            self._context.notice(f"Another node now answers at the address of {member.label}")
            member.address = Address()
            self._context.topology.set_flag(member, NO_ADDRESS, True)

    def pinged_by(self, sender: Member, message: Message, origin: Origin) -> None:
        """A member has pinged us, which shows that it is up and where it is."""
        # A host with several addresses may connect from one that it does not listen on: keep what works.
        seen_ip = sender.address.ip if sender.link is LinkState.VERIFIED else origin.peer_ip
        self.move(sender, message.address.or_at(seen_ip))
        if sender.link is LinkState.DOWN:
            sender.failed_dials = 0

    def learn_own_ip(self, message: Message, origin: Origin) -> None:
        """Take our IP from the first inbound ping since start-up: the one in nodes.conf may be old."""
        context = self._context
        if not context.settings.address.ip and (message.kind is Kind.MEET or not self._knows_own_ip):
            self._knows_own_ip = True
            self._record_address(context.myself, replace(context.myself.address, ip=origin.local_ip))

    def move(self, member: Member, address: Address) -> None:
        old = member.address
        if (address.ip, address.bus_port) != (old.ip, old.bus_port):
            self._context.notice(f"Address updated for node {member.label}, now {address.ip}:{address.port}")
            self.hang_up(member)
            member.failed_dials = 0
        self._record_address(member, address)

    def _record_address(self, member: Member, address: Address) -> None:
        if address != member.address:
            member.address = address
            member.flags &= ~NO_ADDRESS
            self._context.topology.touch()

    def _tend(self, member: Member, interval_ms: int) -> None:
        """Look after a link that is down, new, or waiting for an answer."""
        context = self._context
        if member is context.myself:
            return
        now_ms = context.now_ms
        age_ms = now_ms - member.link_since_ms
        patience_ms = max(context.settings.node_timeout_ms // 2, MIN_PATIENCE_MS)
        if member.link is LinkState.DOWN:
            member.unanswered_since_ms = member.unanswered_since_ms or now_ms
            if age_ms >= min(member.failed_dials * REDIAL_STEP_MS, MAX_REDIAL_DELAY_MS):
                self._dial(member)
        elif member.link is LinkState.DIALLING:
            if age_ms > 2 * patience_ms:
                self.hang_up(member)
        elif age_ms > 2 * patience_ms and now_ms - member.unanswered_since_ms > patience_ms:
            # The node may be well and only this connection dead.
            self.hang_up(member)
        elif now_ms - member.pinged_at_ms > interval_ms:
            self.ping(member)

    def _dial(self, member: Member) -> None:
        """Try the last known IP and the announced name by turns."""
        host = member.hostname if member.hostname and member.failed_dials % 2 else member.address.ip
        if host and member.address.bus_port:
            member.link, member.link_since_ms = LinkState.DIALLING, self._context.now_ms
            self._context.effects.dials.append((member, host))

    def hang_up(self, member: Member) -> None:
        if member.link is not LinkState.DOWN:
            self._context.effects.hang_ups.append(member)
            self.closed(member)

    def _ping_at_random(self) -> None:
        """Ping one of the longest unheard, so that gossip spreads faster than the timeout alone requires."""
        context = self._context
        idle = [each for each in context.topology.peers() if each.is_linked and not each.unanswered_since_ms]
        if idle:
            choices = context.rng.choices(idle, k=RANDOM_PING_CHOICES)
            self.ping(min(choices, key=lambda member: member.pong_at_ms))
