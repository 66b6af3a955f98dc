"""Asking a primary how many keys, bytes and microseconds of CPU each of its slots has."""

import contextlib
from collections.abc import AsyncIterator, Collection, Sequence

from trio import sleep

from cluster_admin.errors import AdminError, RefusedError
from cluster_admin.model.measures import KEYS, MEMORY, Amounts, Measure
from cluster_admin.model.sizes import Size
from cluster_admin.model.topology import Member
from cluster_admin.remote.peers import Peers, text_fields
from cluster_admin.remote.survey import count_keys, describe_node
from cluster_admin.remote.waiting import cleaning_up, gather

SLOTS_PER_REQUEST = 1024  # A node serves no one else while it writes the reply.
DIRECTIVE = "cluster-slot-stats-enabled"


class NoMeasureError(AdminError):
    """A node does not keep a figure for each slot, or will not tell us."""


async def slot_sizes(peers: Peers, node: Member, slots: Collection[int]) -> dict[int, Size]:
    """Where the node does not count memory by slot, all its keys are taken to be of one size."""
    try:
        rows = await _read(peers, node, slots, "key-count", "memory-bytes")
    except NoMeasureError:
        bytes_per_key = node.number("used_memory_dataset") / max(node.keys, 1)
        counts = await count_keys(peers, node, sorted(slots))
        return {slot: Size(keys, round(keys * bytes_per_key)) for slot, keys in counts.items()}
    return {slot: Size(*rows.get(slot, ())) for slot in sorted(slots)}


async def measure_slots(
    peers: Peers, primaries: Sequence[Member], measure: Measure, sample_s: float
) -> Amounts:
    """Raises AdminError, with the name of a node that cannot give the measure."""
    owners = [node for node in primaries if node.slots]
    try:
        if measure is KEYS:
            counts = await gather(lambda node: count_keys(peers, node, sorted(node.slots)), owners)
            return {slot: keys for each in counts for slot, keys in each.items()}
        if measure is MEMORY:
            return await _read_all(peers, owners, "memory-bytes")
        return await _sample_cpu(peers, owners, sample_s)
    except NoMeasureError as error:
        raise AdminError(
            f"cannot rebalance by {measure.name}: {error}. `--by keys` and `--by slots` work with any node"
        ) from None


async def _sample_cpu(peers: Peers, owners: Sequence[Member], sample_s: float) -> Amounts:
    async with contextlib.AsyncExitStack() as stack:
        for node in owners:
            await stack.enter_async_context(_counting_cpu(peers, node))
        first = await _read_all(peers, owners, "cpu-usec")
        await sleep(sample_s)
        second = await _read_all(peers, owners, "cpu-usec")
    for node in owners:
        now = await describe_node(peers, node.address)
        is_same = (now.slots, now.info.get("run_id")) == (node.slots, node.info.get("run_id"))
        if not is_same or any(second.get(slot, 0) < first.get(slot, 0) for slot in node.slots):
            raise AdminError(f"the slots or counters of {node} changed during the sample; run this again")
    return {slot: cpu_us - first.get(slot, 0) for slot, cpu_us in second.items()}


@contextlib.asynccontextmanager
async def _counting_cpu(peers: Peers, node: Member) -> AsyncIterator[None]:
    """Turn the directive on for the block, unless the node counts already."""
    peer = peers.node(node.address)
    try:
        await _read(peers, node, [min(node.slots)], "cpu-usec")
    except NoMeasureError:
        await _read(peers, node, [min(node.slots)], "key-count")
    else:
        yield
        return
    try:
        await peer.call("CONFIG", "SET", DIRECTIVE, "yes")
    except RefusedError as error:
        raise NoMeasureError(f"{error}; set '{DIRECTIVE} yes' on it yourself") from None
    try:
        yield
    finally:
        try:
            with cleaning_up():
                await peer.call("CONFIG", "SET", DIRECTIVE, "no")
        except AdminError as error:
            raise AdminError(f"'{DIRECTIVE}' may still be on at {node}: {error}") from None


async def _read_all(peers: Peers, owners: Sequence[Member], field: str) -> Amounts:
    tables = await gather(lambda node: _read(peers, node, node.slots, field), owners)
    return {slot: amount for rows in tables for slot, (amount,) in rows.items()}


async def _read(peers: Peers, node: Member, slots: Collection[int], *fields: str) -> dict[int, list[int]]:
    """The figures of these slots, and maybe of others between them. Raises NoMeasureError."""
    spans: dict[int, list[int]] = {}
    for slot in sorted(slots):
        spans.setdefault(slot // SLOTS_PER_REQUEST, []).append(slot)
    rows = {}
    for span in spans.values():
        try:
            reply = await peers.node(node.address).call(
                "CLUSTER", "SLOT-STATS", "SLOTSRANGE", span[0], span[-1]
            )
        except RefusedError as error:
            is_unknown = "unknown subcommand" in error.reply.lower()
            raise NoMeasureError(
                f"{node} runs {node.release}, which has no CLUSTER SLOT-STATS" if is_unknown else str(error)
            ) from None
        for slot, flat in reply:
            figures = text_fields(flat)
            if missing := next((field for field in fields if field not in figures), None):
                raise NoMeasureError(f"{node} runs {node.release}, whose SLOT-STATS has no {missing}")
            rows[slot] = [int(figures[field]) for field in fields]
    return rows
