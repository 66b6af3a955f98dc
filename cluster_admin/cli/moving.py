"""The commands that move slots: `reshard`, `rebalance` and `del-node`."""

import functools
import math
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

import click

from cluster_admin.cli.options import moves_keys, nodes_argument, parsed_by, shared_option
from cluster_admin.cli.session import Session
from cluster_admin.errors import AdminError
from cluster_admin.execute.lingering import DEFAULT_LINGER_S
from cluster_admin.execute.running_moves import StalledError, await_moves
from cluster_admin.model.address import parse_address
from cluster_admin.model.health import moves_under_way
from cluster_admin.model.measures import LOAD, MEASURES
from cluster_admin.model.sizes import Size, parse_rate
from cluster_admin.model.slots import ALL_SLOTS, parse_slots
from cluster_admin.model.topology import Topology
from cluster_admin.plans import balancing, move_checks, resharding
from cluster_admin.plans.membership import plan_del_node
from cluster_admin.plans.repair import require_primaries
from cluster_admin.plans.steps import Plan
from cluster_admin.remote.slot_stats import measure_slots, slot_sizes
from cluster_admin.remote.survey import describe_node

DEFAULT_SAMPLE_S = 10.0
MAX_WAIT_S = 3600


@dataclass(frozen=True)
class Manner:
    key_by_key: bool
    max_bytes_per_s: int
    ignores_maxmemory: bool


def _moves_slots(function: Callable[..., Awaitable[None]]) -> Callable[..., Any]:
    """Add the options of a move to a command, and call it with the Manner that they describe."""

    @shared_option(
        "--rate",
        "Send at most this much data a second, such as 20mb.",
        type=parsed_by(parse_rate),
        metavar="BYTES",
    )
    @shared_option("--key-by-key", "Use MIGRATE, even where slots could move atomically.", is_flag=True)
    @click.option("--ignore-maxmemory", is_flag=True, help="Move slots to a shard that has no room for them.")
    @moves_keys
    @functools.wraps(function)
    async def command(
        session: Session, rate: int | None, key_by_key: bool, ignore_maxmemory: bool, **options: Any
    ) -> None:
        await function(session, Manner(key_by_key, rate or 0, ignore_maxmemory), **options)

    return command


@click.command()
@nodes_argument
@click.option("--to", "target", required=True, metavar="NODE", help="The primary that gains slots.")
@click.option("--slots", type=parsed_by(parse_slots), metavar="0-99,200", help="Move these slots.")
@click.option("--total", type=click.IntRange(1, len(ALL_SLOTS)), help="Move slots until it owns this many.")
@click.option("--from", "sources", multiple=True, metavar="NODE", help="With --total, take only from these.")
@_moves_slots
async def reshard(
    session: Session,
    manner: Manner,
    target: str,
    slots: frozenset[int] | None,
    total: int | None,
    sources: tuple[str, ...],
) -> None:
    """Move slots to one primary, while clients go on working."""
    if slots and total is None and not sources:
        goal = resharding.owns_slots(target, slots)
    elif total is not None and slots is None:
        goal = resharding.owns_total(target, total, sources)
    else:
        raise click.UsageError("give either --slots, or --total with any --from")
    await _reach(session, manner, await _at_rest(session, await session.survey_settled()), goal)


def _parse_number(text: str, least: float, most: float) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not least <= number <= most:
        raise AdminError(f"{text!r} is not a number from {least} to {most}")
    return number


def _parse_weight(text: str) -> tuple[str, float]:
    name, _, number = text.rpartition("=")
    try:
        return name, _parse_number(number if name else "", 0, len(ALL_SLOTS))
    except AdminError:
        raise AdminError(f"{text!r} is not NODE=WEIGHT with a weight from 0 to {len(ALL_SLOTS)}") from None


@click.command()
@nodes_argument
@click.option(
    "--by",
    type=click.Choice(["slots", *MEASURES]),
    default="slots",
    show_default=True,
    help="What to even out. Load is the CPU time of commands.",
)
@click.option(
    "--weight",
    "weights",
    type=parsed_by(_parse_weight),
    multiple=True,
    metavar="NODE=WEIGHT",
    help="A primary's share, where the others have 1. With 0 it is drained.",
)
@click.option(
    "--threshold",
    type=parsed_by(lambda text: _parse_number(text, 0, 99)),
    metavar="PERCENT",
    help="How far a primary may be from its share.  [default: 0 for slots, "
    + ", ".join(f"{each.default_threshold_percent:g} for {name}" for name, each in MEASURES.items())
    + "]",
)
@click.option(
    "--sample",
    "sample_s",
    type=parsed_by(lambda text: _parse_number(text, 0.1, MAX_WAIT_S)),
    metavar="SECONDS",
    help=f"How long load is measured.  [default: {DEFAULT_SAMPLE_S:g}]",
)
@_moves_slots
async def rebalance(
    session: Session,
    manner: Manner,
    by: str,
    weights: tuple[tuple[str, float], ...],
    threshold: float | None,
    sample_s: float | None,
) -> None:
    """Even out the slots, keys, memory or load over all primaries, empty ones included."""
    measure = MEASURES.get(by)
    if sample_s is not None and measure is not LOAD:
        raise click.UsageError("--sample goes with --by load")
    topology = await _at_rest(session, await session.survey_settled())
    if measure is None:
        goal = resharding.is_balanced(dict(weights), threshold or 0)
    else:
        resharding.weights_of(topology, dict(weights))  # A wrong name should not wait for the sample.
        sample_s = sample_s or DEFAULT_SAMPLE_S
        if measure is LOAD:
            session.output.begin(f"Measure each slot's CPU time for {sample_s:g} s")
        amounts = await measure_slots(session.peers, topology.primaries, measure, sample_s)
        percent = measure.default_threshold_percent if threshold is None else threshold
        goal = balancing.is_even(measure, amounts, dict(weights), percent)
    await _reach(session, manner, topology, goal)


@click.command("del-node")
@click.argument("name", metavar="NODE")
@click.option("--accept-data-loss", is_flag=True, help="Remove a dead primary whose keys no other node has.")
@click.option(
    "--linger",
    "linger_s",
    type=parsed_by(lambda text: _parse_number(text, 0, MAX_WAIT_S)),
    default=str(DEFAULT_LINGER_S),
    metavar="SECONDS",
    help=f"The node stays until it has redirected no client for this long.  [default: {DEFAULT_LINGER_S:g}]",
)
@_moves_slots
async def del_node(
    session: Session, manner: Manner, name: str, accept_data_loss: bool, linger_s: float
) -> None:
    """Remove a node, named by address or ID.

    A primary first hands its slots and its replicas to the other shards. To keep the shard, use
    `failover` first. The node is left running and empty.
    """
    topology = await session.survey_settled()
    if len(topology.members) == 1:
        raise AdminError(f"{topology.members[0]} is alone; point --cluster at a node that stays")
    if topology.search(name) is None and await _is_alone(session, name):
        return await session.carry_out(Plan(), [])
    node = topology.find(name)
    # A dead node must not wait: its removal may be just what ends a move.
    if node.is_up and (node.slots or node.is_moving):
        topology = await _at_rest(session, topology)
    sentinels = await session.sentinels(topology)
    plan = plan_del_node(topology, topology.find(name), sentinels, accept_data_loss, linger_s)
    return await _carry_out(session, manner, topology, plan)


async def _is_alone(session: Session, name: str) -> bool:
    try:
        return len((await describe_node(session.peers, parse_address(name))).table) == 1
    except AdminError:
        return False


async def _at_rest(session: Session, topology: Topology) -> Topology:
    """The move of an earlier run that was killed goes on by itself, and the plan must start from its end."""
    require_primaries(topology)
    while busy := [node for node in topology.primaries if node.is_moving]:
        moves = "; ".join(moves_under_way(topology)) or f"{busy[0]} is moving slots"
        if session.dry_run:
            session.output.warn(f"the plan may differ once this has ended: {moves}")
            break
        session.output.begin(f"Wait for the move that is under way: {moves}")
        try:
            await await_moves(session.peers, topology, busy[0], session.timeout_s)
        except StalledError as error:
            if not error.can_be_cancelled:
                raise
            raise AdminError(
                f"{error}; `cluster-admin call --primaries CLUSTER CANCELSLOTMIGRATIONS` calls it off"
            ) from None
        topology = await session.survey_settled()
    return topology


async def _reach(session: Session, manner: Manner, topology: Topology, goal: resharding.Goal) -> None:
    plan = resharding.plan_moves(topology, goal, await session.sentinels(topology))
    await _carry_out(session, manner, topology, plan)


async def _carry_out(session: Session, manner: Manner, topology: Topology, plan: Plan) -> None:
    if not manner.ignores_maxmemory:
        moves = move_checks.bound_for_limited_shards(plan, topology)
        sizes: dict[int, Size] = {}
        for move in moves:
            sizes |= await slot_sizes(session.peers, move.source, move.slots)
        plan += move_checks.check_room(topology, moves, sizes)
    plan = move_checks.choose_ways(plan, topology, manner.key_by_key)
    await session.carry_out(plan, topology.members, manner.max_bytes_per_s)
