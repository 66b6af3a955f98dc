"""The primaries that hold a cluster's keys, for as long as no key moves between them."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from cluster_admin.errors import AdminError, RefusedError
from cluster_admin.model.durability import why_unconfirmed
from cluster_admin.model.health import open_slot_problems
from cluster_admin.model.topology import Member, Topology
from cluster_admin.plans.repair import require_primaries
from cluster_admin.remote.peers import Peers
from cluster_admin.remote.survey import survey


@asynccontextmanager
async def steady_owners(peers: Peers, topology: Topology) -> AsyncIterator[list[Member]]:
    """Raises AdminError if slots change hands meanwhile, since a copy could miss or double them.

    An atomic move may run, as long as its target still hides the keys.
    """
    owners = _owners(topology)

    async def require_same_owners() -> None:
        now = await survey(peers, [member.address for member in topology.live])
        if _claims(_owners(now)) != _claims(owners):
            raise AdminError("slots changed hands during the copy, so it may lack keys; run it again")

    try:
        yield owners
    except RefusedError:  # MOVED, perhaps.
        await require_same_owners()
        raise
    for owner in owners:
        if owner.durability == "sync":
            # This is answered only once the members have all that was copied, and by no deposed primary.
            await peers.node(owner.address).call("DBSIZE")
    await require_same_owners()


def _claims(owners: list[Member]) -> list[tuple[str, frozenset[int], int]]:
    """The epoch gives away slots that left and came back."""
    return [(node.id, node.slots, node.entry.config_epoch) for node in owners]


def _owners(topology: Topology) -> list[Member]:
    require_primaries(topology)
    if doubted := next((node for node in topology.primaries if node.slots and node.is_unconfirmed), None):
        raise AdminError(f"{why_unconfirmed(doubted)}; try again when it serves")
    if problem := next(open_slot_problems(topology), None):
        raise AdminError(f"{problem}; let the reshard end, or run `cluster-admin fix`, and try again")
    owners = [node for node in topology.primaries if node.slots]
    is_unclear = sum(len(node.slots) for node in owners) > len(topology.covered) or any(
        any(move.is_changing_hands for move in node.moves) or (node.is_moving and not node.moves)
        for node in topology.primaries
    )
    if is_unclear or topology.moving - topology.covered:
        raise AdminError("slots are changing hands, so a copy could miss or double them; run it again")
    return sorted(owners, key=lambda node: min(node.slots))
