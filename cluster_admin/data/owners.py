"""The primaries that hold a cluster's keys, for as long as no key moves between them."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from cluster_admin.errors import AdminError
from cluster_admin.model.durability import why_unconfirmed
from cluster_admin.model.health import open_slot_problems
from cluster_admin.model.topology import Member, Topology
from cluster_admin.plans.repair import require_primaries
from cluster_admin.remote.peers import Peers
from cluster_admin.remote.survey import survey


@asynccontextmanager
async def steady_owners(peers: Peers, topology: Topology) -> AsyncIterator[list[Member]]:
    """Raises AdminError if slots move before or during the block, since a moving key can be missed."""
    owners = _owners(topology)
    yield owners
    for owner in owners:
        if owner.durability == "sync":
            # This is answered only once the members have all that was copied, and by no deposed primary.
            await peers.node(owner.address).call("DBSIZE")
    now = _owners(await survey(peers, [member.address for member in topology.live]))
    if [(node.id, node.slots) for node in now] != [(node.id, node.slots) for node in owners]:
        raise AdminError("slots changed hands during the copy, so it may lack keys; run it again")


def _owners(topology: Topology) -> list[Member]:
    require_primaries(topology)
    if doubted := next((node for node in topology.primaries if node.slots and node.is_unconfirmed), None):
        raise AdminError(f"{why_unconfirmed(doubted)}; try again when it serves")
    if problem := next(open_slot_problems(topology), None):
        raise AdminError(f"{problem}; let the reshard end, or run `cluster-admin fix`, and try again")
    return sorted((node for node in topology.primaries if node.slots), key=lambda node: min(node.slots))
