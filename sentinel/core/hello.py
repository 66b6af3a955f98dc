"""Hellos, which spread peers and the newest config. Redis: `sentinelProcessHelloMessage` in sentinel.c."""

from functools import partial
from typing import Final, NamedTuple

from sentinel.core import address_tracking
from sentinel.core.address import is_word, parse_address, parse_count
from sentinel.core.channel import Channel
from sentinel.core.effects import Refusal, Words
from sentinel.core.group import Group
from sentinel.core.members import DataNode, Peer
from sentinel.core.observation import SETTLING_MS
from slotwise_kit.addresses import Address
from slotwise_kit.failover.hello import HELLO_CHANNEL

# A cluster copies each PUBLISH to every node. Sentinels that have met also greet each other
# directly, so once a shard has settled they go through its primary this many times less often.
CLUSTER_SLOWDOWN: Final = 15
# A subscription that misses this many of our own messages is dead.
MISSED_HELLOS_LIMIT: Final = 3
# Leaves room to go on counting, whatever epoch a confused peer announces.
MAX_EPOCH: Final = 2**62


class Hello(NamedTuple):
    sender: Address
    run_id: str
    current_epoch: int
    group_name: str
    primary: Address
    config_epoch: int

    def __str__(self) -> str:
        fields = (*self.sender, self.run_id, self.current_epoch, self.group_name, *self.primary)
        return ",".join(map(str, (*fields, self.config_epoch)))


def parse_epoch(text: str) -> int | None:
    epoch = parse_count(text)
    return epoch if epoch is not None and epoch <= MAX_EPOCH else None


def parse_hello(text: str) -> Hello | None:
    parts = text.split(",")
    if len(parts) != 8 or not is_word(parts[2]):
        return None
    sender, primary = parse_address(parts[0], parts[1]), parse_address(parts[5], parts[6])
    current_epoch, config_epoch = parse_epoch(parts[3]), parse_epoch(parts[7])
    if sender is None or primary is None or current_epoch is None or config_epoch is None:
        return None
    return Hello(sender, parts[2], current_epoch, parts[4], primary, config_epoch)


def send_hellos(group: Group) -> None:
    context = group.context
    now_ms, period_ms = context.now_ms, context.timing.publish_period_ms
    for peer in group.peers.values():
        channel = peer.probe.channel
        if now_ms - peer.hello_sent_ms >= period_ms and (words := _publish(group, channel)):
            channel.send(words)
            peer.hello_sent_ms = now_ms
    if group.in_cluster and now_ms - group.watched_since_ms > SETTLING_MS:
        period_ms *= CLUSTER_SLOWDOWN
    for node in group.nodes:
        # A wrong node's own sentinels may use the same group name, and would believe our hello.
        if not node.is_identified:
            continue
        _keep_subscribed(group, node, period_ms)
        if group.in_cluster and node is not group.primary:
            continue
        node.publisher.close_if_stalled(context.timing.min_link_reconnect_period_ms)
        is_due = now_ms - node.hello_sent_ms >= period_ms and not node.publisher.pending_count
        if is_due and (words := _publish(group, node.control)) and node.publisher.send(node.renamed(words)):
            node.hello_sent_ms = now_ms


def _publish(group: Group, route: Channel) -> Words | None:
    """The command that announces this sentinel at the address from which `route` leaves."""
    context, me = group.context, _own_address(group, route)
    if me is None:
        return None
    primary = context.announced(group.primary.address)
    hello = Hello(me, context.my_id, context.current_epoch, group.name, primary, group.config_epoch)
    return ("PUBLISH", HELLO_CHANNEL, str(hello))


def _own_address(group: Group, route: Channel) -> Address | None:
    if route.connection is None or not route.is_connected:
        return None
    settings = group.context.settings
    return Address(settings.announce_ip or route.connection.local_ip, settings.announce_port or settings.port)


def needs_subscription(group: Group, node: DataNode) -> bool:
    return node is group.primary or not group.in_cluster


def _keep_subscribed(group: Group, node: DataNode, period_ms: int) -> None:
    channel, context = node.subscriber, group.context
    connection = channel.connection
    if not needs_subscription(group, node):
        channel.close()
    elif connection is None or connection.is_closed:
        channel.send(node.renamed(("SUBSCRIBE", HELLO_CHANNEL)), partial(_on_subscribed, channel))
    else:
        patience_ms = max(MISSED_HELLOS_LIMIT * period_ms, context.timing.min_link_reconnect_period_ms)
        if context.now_ms - (connection.heard_ms or connection.opened_ms) > patience_ms:
            channel.close()


def _on_subscribed(channel: Channel, reply: object) -> None:
    if isinstance(reply, Refusal):
        channel.close()


def receive_hello(group: Group, hello: Hello) -> None:
    context = group.context
    peer = _recognise(group, hello)
    group.adopt_epoch(hello.current_epoch)
    if _supersedes(group, hello):
        if not group.is_at(group.primary, hello.primary):
            is_known = group.find_node(hello.primary) is not None
            if not is_known and not context.can_identify(hello.primary):
                return
            if peer is not None:
                group.tell("warning", "+config-update-from", peer)
        group.switch_to(hello.primary, hello.config_epoch)
        group.is_primary_unverified = not group.in_cluster  # A cluster's own record will show who is meant.
    if peer is not None:
        peer.hello_received_ms = context.now_ms
        if hello.config_epoch == group.config_epoch:
            peer.agreed_ms, peer.primary_address = context.now_ms, hello.primary
            address_tracking.check_address(group, hello.primary)
            address_tracking.ask_who_is_primary(group, peer)


def _supersedes(group: Group, hello: Hello) -> bool:
    if hello.config_epoch != group.config_epoch:
        return hello.config_epoch > group.config_epoch
    # Operators can force a failover on each side of a partition, and both may get the same epoch.
    # Any fixed rule ends the dispute, as long as it is the same everywhere.
    if not hello.config_epoch or group.in_cluster:
        return False
    rival = group.find_node(hello.primary)
    if rival is None or rival is group.primary or not rival.report.is_primary:
        return False
    if group.primary.wrong_node is not None or group.context.now_ms - group.moved_ms < SETTLING_MS:
        return False  # The two may mean the same node, which has moved.
    return rival.report.run_id < group.primary.report.run_id


def _recognise(group: Group, hello: Hello) -> Peer | None:
    """Find or add the sender, so that one process never counts twice towards a majority."""
    same = group.context.names.same
    known = group.peers.get(hello.run_id)
    if known is not None and same(known.address, hello.sender):
        return known
    if not group.context.can_identify(hello.sender):
        return known
    # A hello can outlive its sender, in a stalled node or a replica's stream. If that was this sentinel
    # before it lost its state, it would become its own peer for good.
    if any(_own_address(group, node.control) == hello.sender for node in group.nodes):
        return known
    # A sentinel with several interfaces announces each of them. Any that works will do.
    if known is not None and known.is_reachable and not known.probe.last_refusal:
        return known
    for other in list(group.peers.values()):
        if other is not known and same(other.address, hello.sender):
            group.tell("notice", "+sentinel-invalid-addr", other)
            group.remove_peer(other)
    if known is not None:
        group.remove_peer(known)
        moved = f"ip {hello.sender.host} port {hello.sender.port} for {hello.run_id}"
        group.tell("notice", "+sentinel-address-switch", detail=moved)
    peer = group.add_peer(hello.run_id, hello.sender)
    if known is None:
        group.tell("notice", "+sentinel", peer)
    return peer
