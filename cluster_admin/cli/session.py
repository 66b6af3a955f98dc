"""One run of one command: where the cluster is, the connections to it, and how a plan is carried out."""

import contextlib
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import click

from cluster_admin.cli.output import Output
from cluster_admin.errors import AdminError
from cluster_admin.execute.dropped_copies import DroppedCopies
from cluster_admin.execute.executor import Executor
from cluster_admin.model.health import disagreements
from cluster_admin.model.sentinels import SentinelView
from cluster_admin.model.topology import Member, Topology
from cluster_admin.plans.durability import check_sync_safety
from cluster_admin.plans.steps import Plan
from cluster_admin.remote.discovery import Location, locate, locate_compose
from cluster_admin.remote.peers import Peers
from cluster_admin.remote.sentinels import discover_sentinels, survey_sentinels
from cluster_admin.remote.survey import survey
from cluster_admin.remote.waiting import wait_until_clear
from slotwise_kit.addresses import Address

GOSSIP_WAIT_S = 5.0


@dataclass
class Session:
    peers: Peers
    output: Output
    named_nodes: Sequence[Address]
    named_sentinels: Sequence[Address] | None
    timeout_s: float
    dry_run: bool = False
    yes: bool = False
    save_dir: Path = Path()

    @cached_property
    def location(self) -> Location:
        found = Location(list(self.named_nodes)) if self.named_nodes else locate()
        if self.named_sentinels is None:
            return found
        return replace(found, sentinels=list(self.named_sentinels), is_guess=False)

    async def survey(self) -> Topology:
        return await survey(self.peers, self.location.nodes)

    async def survey_settled(self, wait_s: float = GOSSIP_WAIT_S) -> Topology:
        """Survey, giving gossip a moment to spread any change that has just happened."""
        topology = await self.survey()

        async def obstacle() -> str | None:
            nonlocal topology
            topology = await self.survey()
            return next(disagreements(topology, topology.moving), None)

        if any(disagreements(topology, topology.moving)):
            with contextlib.suppress(AdminError):
                await wait_until_clear(obstacle, min(wait_s, self.timeout_s))
        return topology

    async def sentinels(self, topology: Topology) -> list[SentinelView]:
        addresses = self.location.sentinels
        if addresses is None:
            addresses = await self._find_sentinels(topology)
        views = await survey_sentinels(self.peers, addresses)
        if self.location.is_guess and all(view.error for view in views):
            self.output.warn(f"found no sentinel at the default ports: {views[0].error}")
            return []
        return views

    async def carry_out(self, plan: Plan, members: Sequence[Member], max_bytes_per_s: int = 0) -> None:
        """Show the plan or run it, and write the JSON document."""
        plan = check_sync_safety(plan, members)
        for warning in plan.warnings:
            self.output.warn(warning)
        asks = plan.touches_data and not self.yes and sys.stdin.isatty()
        if self.dry_run or asks:
            for number, step in enumerate(plan.steps, start=1):
                self.output.say(f"{number:3}. {step}")
        warned_before = len(self.output.warnings)
        if not self.dry_run:
            self.confirm(asks, "Carry out this plan?")
            dropped = DroppedCopies(self.save_dir, self.output.saved_copies)
            executor = Executor(self.peers, members, self.timeout_s, self.output, dropped, max_bytes_per_s)
            await executor.run(plan)
        warnings = plan.warnings + self.output.warnings[warned_before:]
        outcome = "Nothing was changed." if self.dry_run else "Done."
        self.output.say(outcome if plan.steps else "Nothing to do.", "green")
        steps = [{"step": type(step).__name__, "text": str(step)} for step in plan.steps]
        self.output.document({"ok": True, "dry_run": self.dry_run, "steps": steps, "warnings": warnings})

    def confirm(self, is_needed: bool, question: str) -> None:
        if is_needed and not self.yes and sys.stdin.isatty() and not click.confirm(question, err=True):
            raise AdminError("declined, so nothing was changed")

    async def _find_sentinels(self, topology: Topology) -> list[Address]:
        if not any(
            member.info.get("published_address") == str(member.entry.address) for member in topology.live
        ):
            try:
                return await discover_sentinels(self.peers, topology)
            except AdminError as error:
                self.output.warn(f"cannot look for sentinels ({error}); name any with --sentinels")
                return []
        # We are outside the cluster's network, where the addresses in the sentinels' hellos mean nothing.
        project = locate_compose()
        if project is not None and any(member.entry.address in project.nodes for member in topology.live):
            return project.sentinels or []
        self.output.warn("sentinels cannot be found through published ports; name any with --sentinels")
        return []
