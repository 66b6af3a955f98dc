"""`top`: the cluster's state, redrawn as it changes."""

import contextlib
import itertools
import re
import time
from collections import deque
from collections.abc import Sequence
from io import StringIO
from pathlib import Path
from typing import NamedTuple

import click
import trio
from rich.console import Console, Group, RenderableType
from rich.live import Live

from cluster_admin.cli.options import nodes_argument, with_session
from cluster_admin.cli.output import plain, table
from cluster_admin.cli.overview import sentinel_table, shard_table
from cluster_admin.cli.session import Session
from cluster_admin.errors import AdminError
from cluster_admin.model.health import moves_under_way, problems
from cluster_admin.model.sentinels import SentinelView
from cluster_admin.model.sizes import format_bytes
from cluster_admin.model.topology import Member, Topology
from cluster_admin.remote.peers import Peer
from cluster_admin.remote.sentinels import survey_sentinels
from cluster_admin.remote.survey import survey
from slotwise_kit.addresses import Address
from slotwise_kit.resp.words import to_text

EVENTS_SHOWN = 8
PROBLEMS_SHOWN = 4
REPLY_WAIT_S = 2.0  # A stopped node must not freeze the view.
RESUBSCRIBE_S = 2.0
SAME_EVENT_S = 5.0
PICTURE_COLUMNS = 118


class Event(NamedTuple):
    at_s: float
    name: str
    details: str


@click.command()
@nodes_argument
@click.option(
    "--interval", type=click.FloatRange(0.1, 3600), default=1.0, show_default=True, metavar="SECONDS"
)
@click.option(
    "--frames", "-n", type=click.IntRange(1), help="Stop after this many.  [default: 1 off a terminal]"
)
@click.option(
    "--svg", type=click.Path(dir_okay=False, path_type=Path), help="Save the last frame as a picture."
)
@with_session
async def top(session: Session, interval: float, frames: int | None, svg: Path | None) -> None:
    """Watch shards, load, replica lag and the sentinels' events, until Ctrl-C."""
    if session.output.as_json:
        raise click.UsageError("top draws for people; use `status --json`")
    console = session.output.console
    session.peers.timeout_s = min(session.timeout_s, REPLY_WAIT_S)
    topology = await session.survey()
    view = View(session, topology, await session.sentinels(topology))
    frames = frames or (None if console.is_terminal else 1)
    async with trio.open_nursery() as nursery:
        for sentinel in view.sentinels:
            nursery.start_soon(view.listen, sentinel.address)
        live = Live(
            view.draw(), console=console, screen=console.is_terminal, auto_refresh=False, transient=True
        )
        with contextlib.suppress(KeyboardInterrupt), live:
            for _ in range(frames - 1) if frames else itertools.count():
                live.refresh()
                await trio.sleep(interval)
                await view.refresh()
                live.update(view.draw())
        nursery.cancel_scope.cancel()
    console.print(view.draw())
    if svg is not None:
        await trio.Path(svg).write_text(_as_svg(view.draw()), encoding="utf-8")


class View:
    def __init__(self, session: Session, topology: Topology, sentinels: Sequence[SentinelView]) -> None:
        self.sentinels = sentinels
        self._peers = session.peers
        self._topology = topology
        self._failure: str | None = None
        self._events: deque[Event] = deque(maxlen=EVENTS_SHOWN)

    async def refresh(self) -> None:
        self.sentinels = await survey_sentinels(self._peers, [view.address for view in self.sentinels])
        seeds = [member.address for member in self._topology.members if member.address.host]
        try:
            self._topology, self._failure = await survey(self._peers, seeds), None
        except AdminError as error:
            self._failure = str(error)

    async def listen(self, address: Address) -> None:
        """Collect one sentinel's events for as long as the view lives."""
        peer = Peer(address, self._peers.sentinel_access, REPLY_WAIT_S)
        while True:
            # The table of sentinels shows that it is down.
            with contextlib.suppress(AdminError):
                await peer.call("PSUBSCRIBE", "*")
                async with peer.link() as link:
                    while True:
                        *_, name, details = await link.receive()
                        self._note(Event(time.time(), to_text(name), to_text(details)))
            await trio.sleep(RESUBSCRIBE_S)

    def draw(self) -> RenderableType:
        if self._failure is not None:
            return plain(f"No node answers: {self._failure}", "bold red")
        found = problems(self._topology, self.sentinels)
        parts: list[RenderableType] = [
            _headline(self._topology, len(found)),
            "",
            shard_table(self._topology, self.sentinels, {"Req/s": lambda member: f"{_rate(member):,}"}),
            *(plain(move, "yellow") for move in moves_under_way(self._topology)),
            *(plain(problem, "red") for problem in found[:PROBLEMS_SHOWN]),
        ]
        if self.sentinels:
            rows = [(time.strftime("%X", time.localtime(at_s)), *words) for at_s, *words in self._events]
            events = (
                table(["Time", "Sentinel event", ""], rows)
                if rows
                else plain("No sentinel events yet.", "dim")
            )
            parts += ["", sentinel_table(self.sentinels), "", events]
        return Group(*parts)

    def _note(self, event: Event) -> None:
        # Every sentinel reports much the same.
        if not any(seen[1:] == event[1:] and event.at_s - seen.at_s < SAME_EVENT_S for seen in self._events):
            self._events.append(event)


def _rate(member: Member) -> int:
    return member.number("instantaneous_ops_per_sec")


def _headline(topology: Topology, problem_count: int) -> RenderableType:
    totals = (
        f"{len(topology.live)}/{len(topology.members)} nodes up",
        f"{sum(primary.keys for primary in topology.primaries):,} keys",
        format_bytes(sum(member.number("used_memory") for member in topology.live)),
        f"{sum(map(_rate, topology.primaries)):,} req/s on primaries",
    )
    verdict = (
        plain(f"Problems: {problem_count}", "bold red") if problem_count else plain("Healthy", "bold green")
    )
    return plain("").join([verdict, plain("".join(f"   {total}" for total in totals))])


def _as_svg(frame: RenderableType) -> str:
    console = Console(file=StringIO(), record=True, width=PICTURE_COLUMNS, force_terminal=True)
    console.print(frame)
    # The picture should not fetch fonts from the web.
    return re.sub(r"@font-face \{.*?\}", "", console.export_svg(title="cluster-admin top"), flags=re.DOTALL)
