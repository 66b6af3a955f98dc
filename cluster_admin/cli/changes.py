"""The commands that change a cluster. Each surveys it, makes a plan and hands that to the session.

Those that move slots are in `moving`.
"""

import click

from cluster_admin.cli.options import ADDRESS, changes_things, moves_keys, nodes_argument
from cluster_admin.cli.session import Session
from cluster_admin.errors import AdminError
from cluster_admin.model.topology import Topology
from cluster_admin.plans import membership
from cluster_admin.plans.create import plan_create
from cluster_admin.plans.durability import plan_accept_loss, plan_set_durability
from cluster_admin.plans.repair import plan_fix
from cluster_admin.plans.watches import DEFAULT_DOWN_AFTER_MS
from cluster_admin.remote.sentinels import stores_in_sync_sets
from cluster_admin.remote.survey import count_strays, describe_node, describe_nodes
from cluster_admin.remote.waiting import wait_until_clear
from slotwise_kit.addresses import Address


@click.command()
@nodes_argument
@click.option(
    "--replicas", type=click.IntRange(0), default=1, show_default=True, help="Replicas for each primary."
)
@click.option(
    "--down-after",
    type=click.IntRange(1),
    metavar="MS",
    help=f"Silence after which sentinels fail a primary over.  [default: {DEFAULT_DOWN_AFTER_MS}]",
)
@click.option("--wait", is_flag=True, help="Wait for nodes and sentinels that are still starting.")
@changes_things
async def create(session: Session, replicas: int, down_after: int | None, wait: bool) -> None:
    """Form a cluster from empty nodes, and have the sentinels watch each shard.

    Without addresses, the nodes are those in SLOTWISE_NODES, else those of the running compose
    project, else 127.0.0.1:7001 to 7006.
    """

    async def starting() -> str | None:
        nodes = await describe_nodes(session.peers, session.location.nodes)
        views = await session.sentinels(Topology(nodes))
        return next((view.error for view in views if view.error), None)

    if wait or session.location.may_be_starting:
        await wait_until_clear(starting, session.timeout_s)
    nodes = await describe_nodes(session.peers, session.location.nodes)
    sentinels = await session.sentinels(Topology(nodes))
    await session.carry_out(plan_create(nodes, replicas, sentinels, down_after), nodes)


@click.command("add-node")
@click.argument("address", type=ADDRESS, metavar="HOST:PORT")
@click.option("--replica", is_flag=True, help="Add a replica to the shard that has the fewest.")
@click.option("--replica-of", metavar="NODE", help="Add a replica to this primary.")
@changes_things
async def add_node(session: Session, address: Address, replica: bool, replica_of: str | None) -> None:
    """Add an empty node, as a primary without slots or as a replica."""
    topology = await session.survey_settled()
    node = await describe_node(session.peers, address)
    sentinels = await session.sentinels(topology)
    if replica or replica_of is not None:
        plan = membership.plan_add_replica(topology, node, replica_of, sentinels)
    else:
        plan = membership.plan_add_primary(topology, node, sentinels)
    await session.carry_out(plan, topology.members)


@click.command()
@nodes_argument
@moves_keys
async def fix(session: Session) -> None:
    """Repair open slots, stray keys, slots without an owner and the sentinels' list of shards."""
    topology = await session.survey_settled()
    plan = plan_fix(topology, await count_strays(session.peers, topology), await session.sentinels(topology))
    await session.carry_out(plan, topology.members)


@click.command()
@click.argument("name", metavar="NODE")
@click.option("--force", "mode", flag_value="force", help="Do not wait for the primary, which may be down.")
@click.option("--takeover", "mode", flag_value="takeover", help="Do not ask the other primaries either.")
@changes_things
async def failover(session: Session, name: str, mode: str | None) -> None:
    """Promote a replica, losing no write. Given a primary, promote its best replica."""
    topology = await session.survey_settled()
    node = topology.find(name)
    # With the primary down, only the sentinels know who is in the in-sync set.
    needs_sentinels = any(member.durability == "sync" for member in topology.live)
    sentinels = await session.sentinels(topology) if needs_sentinels else []
    await session.carry_out(membership.plan_failover(topology, node, mode, sentinels), topology.members)


@click.command("set-durability")
@click.argument("mode", type=click.Choice(["async", "sync"]))
@changes_things
async def set_durability(session: Session, mode: str) -> None:
    """Change every node's replication-durability, save it, and wait until the mode is in force.

    With sync, no acknowledged write is lost in a failover.
    """
    topology = await session.survey_settled()
    sentinels = await session.sentinels(topology)
    plan = plan_set_durability(topology, mode, sentinels)
    for view in sentinels if mode == "sync" else ():
        if not await stores_in_sync_sets(session.peers, view):
            raise AdminError(f"sentinel {view.address} is not Slotwise's, so it cannot keep an in-sync set")
    await session.carry_out(plan, topology.members)


@click.command("accept-loss")
@click.argument("name", metavar="NODE|SHARD")
@click.option("--force", is_flag=True, help="Go on although a member of the in-sync set is alive.")
@changes_things
async def accept_loss(session: Session, name: str, force: bool) -> None:
    """In sync mode, bring a shard back with a node that may lack acknowledged writes.

    For when no member of the in-sync set, or no majority of the sentinels that store it, will return.
    Given a shard's name or a dead node, it takes the live node that is furthest along.
    """
    topology = await session.survey_settled()
    plan = plan_accept_loss(topology, name, await session.sentinels(topology), force)
    await session.carry_out(plan, topology.members)
