"""Finding the sentinels of a cluster, and asking what they watch."""

from collections.abc import Sequence

import trio

from cluster_admin.errors import AdminError
from cluster_admin.model.sentinels import SentinelView, Watch
from cluster_admin.model.topology import Member, Topology
from cluster_admin.remote.peers import Peer, Peers, text_fields
from cluster_admin.remote.waiting import gather
from slotwise_kit.addresses import Address
from slotwise_kit.failover.hello import HELLO_CHANNEL, ROLL_CALL
from slotwise_kit.net.link import ReplyError
from slotwise_kit.resp.words import to_text

# Redis's sentinels say hello every two seconds. In a cluster ours do so far less often, unless asked.
HELLO_WAIT_S = 5.0
HELLO_FIELDS = 8


async def survey_sentinels(peers: Peers, addresses: Sequence[Address]) -> list[SentinelView]:
    async def ask(address: Address) -> SentinelView:
        try:
            primaries = await peers.sentinel(address).call("SENTINEL", "MASTERS")
        except AdminError as error:
            return SentinelView(address, error=str(error))
        watches = (_parse_watch(text_fields(primary)) for primary in primaries)
        return SentinelView(address, tuple(sorted(watches, key=lambda watch: watch.name)))

    return await gather(ask, addresses)


async def stores_in_sync_sets(peers: Peers, view: SentinelView) -> bool:
    """Whether the sentinel can store an in-sync set. Redis's cannot."""
    questions = [("SENTINEL", "INSYNC", watch.name) for watch in view.watches[:1]]
    replies = await peers.sentinel(view.address).try_all(questions)
    return not any(isinstance(reply, ReplyError) and reply.code == "ERR" for reply in replies)


async def discover_sentinels(peers: Peers, topology: Topology) -> list[Address]:
    """Find the sentinels from the hello messages that they publish on the nodes which they watch."""
    for member in topology.live:
        _, listeners = await peers.node(member.address).call("PUBSUB", "NUMSUB", HELLO_CHANNEL)
        if listeners:
            with trio.move_on_after(HELLO_WAIT_S):
                return await _with_other_sentinels(peers, *await _next_hello(peers, member))
            break
    return []


async def _next_hello(peers: Peers, member: Member) -> tuple[Address, str]:
    # The connection is not shared, as it stays subscribed.
    listener = Peer(member.address, peers.access)
    try:
        await listener.call("SUBSCRIBE", HELLO_CHANNEL)
        # A user who may not publish can still wait for the next hello.
        await peers.node(member.address).try_all([("PUBLISH", HELLO_CHANNEL, ROLL_CALL)])
        async with listener.link() as link:
            while True:
                fields = to_text((await link.receive())[-1]).split(",")
                if len(fields) == HELLO_FIELDS and fields[1].isdecimal():
                    return Address(fields[0], int(fields[1])), fields[4]
    finally:
        listener.close()


async def _with_other_sentinels(peers: Peers, address: Address, shard_name: str) -> list[Address]:
    try:
        others = await peers.sentinel(address).call("SENTINEL", "SENTINELS", shard_name)
    except AdminError:
        others = []  # The survey of this sentinel will report why.
    return sorted({address, *(_address(text_fields(other)) for other in others)})


def _address(fields: dict[str, str]) -> Address:
    return Address(fields["ip"], int(fields["port"]))


def _parse_watch(fields: dict[str, str]) -> Watch:
    status = fields.get("insync-status")
    return Watch(
        name=fields["name"],
        address=_address(fields),
        quorum=int(fields["quorum"]),
        down_after_ms=int(fields["down-after-milliseconds"]),
        replicas=int(fields["num-slaves"]),
        other_sentinels=int(fields["num-other-sentinels"]),
        dead_in_sync_copies=fields["insync-members"] if status == "no-member-alive" else None,
        is_not_voter=status is not None and fields.get("insync-is-voter") != "1",
        lacks_voters=status == "no-majority",
        wrong_nodes=tuple(filter(None, fields.get("strangers", "").split(","))),
        stale_replicas=tuple(filter(None, fields.get("stale-replicas", "").split(","))),
        is_in_sync_mode=status is not None,
        in_sync_copies=frozenset(filter(None, fields.get("insync-copies", "").split(","))),
        in_sync_rank=(int(fields.get("insync-epoch", 0)), int(fields.get("insync-version", 0))),
    )
