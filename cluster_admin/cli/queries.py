"""The commands that look at a cluster, and `call`."""

from collections.abc import Sequence
from typing import Any

import click

from cluster_admin.cli.options import nodes_argument, with_session
from cluster_admin.cli.output import Output
from cluster_admin.cli.overview import overview_document, role, sentinel_table, shard_table
from cluster_admin.cli.replies import format_reply, reply_document
from cluster_admin.cli.session import Session
from cluster_admin.errors import AdminError
from cluster_admin.model.health import moves_under_way, problems, risks
from cluster_admin.model.topology import Member, Topology
from cluster_admin.remote.survey import count_strays
from cluster_admin.remote.waiting import gather
from slotwise_kit.net.link import ReplyError

MOVE_GOSSIP_S = 0.3  # A move that ends while the nodes are asked makes them seem to disagree.


@click.command()
@nodes_argument
@with_session
async def status(session: Session) -> bool:
    """Show the shards, nodes and sentinels. Exits with 1 if anything is wrong."""
    topology = await session.survey_settled(MOVE_GOSSIP_S)
    sentinels = await session.sentinels(topology)
    found = problems(topology, sentinels)
    output = session.output
    if not output.as_json:
        output.console.print(shard_table(topology, sentinels))
        if sentinels:
            output.console.print("", sentinel_table(sentinels))
        _list_findings(output, topology, found)
    output.document({"ok": not found, "problems": found, **overview_document(topology, sentinels)})
    return not found


@click.command()
@nodes_argument
@with_session
async def check(session: Session) -> bool:
    """Look for every kind of fault, stray keys included. Exits with 1 if there is one."""
    topology = await session.survey_settled()
    sentinels = await session.sentinels(topology)
    found = problems(topology, sentinels, await count_strays(session.peers, topology))
    warnings = list(risks([shard for shard in topology.shards if shard.primary.slots]))
    for warning in warnings:
        session.output.warn(warning)
    _list_findings(session.output, topology, found)
    if not found:
        checked = f"{len(topology.members)} nodes and {len(sentinels)} sentinels"
        session.output.say(f"OK: {checked} agree, and every slot is served.", "green")
    session.output.document({"ok": not found, "problems": found, "warnings": warnings})
    return not found


def _list_findings(output: Output, topology: Topology, found: Sequence[str]) -> None:
    for move in moves_under_way(topology):
        output.say(move, "yellow")
    for problem in found:
        output.say(f"problem: {problem}", "red")


@click.command(context_settings={"allow_interspersed_args": False})
@click.argument("words", nargs=-1, required=True, metavar="COMMAND [ARGUMENT]...")
@click.option("--primaries", "only", flag_value="primary", help="Only on the primaries.")
@click.option("--replicas", "only", flag_value="replica", help="Only on the replicas.")
@with_session
async def call(session: Session, words: tuple[str, ...], only: str | None) -> bool:
    """Run a command on every node. Options go before it. Exits with 1 if any node fails."""

    async def ask(member: Member) -> Any:
        try:
            if member.error is not None:
                return ReplyError(member.error)
            return (await session.peers.node(member.address).try_all([words], session.timeout_s))[0]
        except AdminError as error:
            return ReplyError(str(error))

    members = [member for member in (await session.survey()).members if only in (None, role(member))]
    replies = dict(zip(map(str, members), await gather(ask, members), strict=True))
    succeeded = not any(isinstance(reply, ReplyError) for reply in replies.values())
    if not session.output.as_json:
        for address, reply in replies.items():
            text = format_reply(reply)
            session.output.say(f"{address}:\n{text}" if "\n" in text else f"{address}: {text}")
    session.output.document(
        {"ok": succeeded, "replies": {key: reply_document(value) for key, value in replies.items()}}
    )
    return succeeded
