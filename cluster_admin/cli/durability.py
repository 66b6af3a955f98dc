"""`set-durability` and `accept-loss`."""

import click

from cluster_admin.cli.options import changes_things, with_session
from cluster_admin.cli.session import Session
from cluster_admin.errors import AdminError
from cluster_admin.plans.durability import plan_accept_loss, plan_set_durability
from cluster_admin.remote.sentinels import stores_in_sync_sets


@click.command("set-durability")
@click.argument("mode", type=click.Choice(["async", "sync"]))
@changes_things
@with_session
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
@with_session
async def accept_loss(session: Session, name: str, force: bool) -> None:
    """In sync mode, bring a shard back with a node that may lack acknowledged writes.

    For when no member of the in-sync set, or no majority of the sentinels that store it, will return.
    Given a shard's name or a dead node, it takes the live node that is furthest along.
    """
    topology = await session.survey_settled()
    plan = plan_accept_loss(topology, name, await session.sentinels(topology), force)
    await session.carry_out(plan, topology.members)
