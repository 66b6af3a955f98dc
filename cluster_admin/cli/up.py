"""`up`: six nodes and three sentinels as local processes, in the foreground."""

import math
import shlex
import signal
from collections.abc import AsyncIterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import trio

from cluster_admin.cli.options import password_option, run, take_tls, timeout_option, tls_options
from cluster_admin.cli.output import Output, table
from cluster_admin.cli.overview import role
from cluster_admin.errors import AdminError
from cluster_admin.local.fleet import Fleet, Server
from cluster_admin.local.forming import await_health, form_cluster
from cluster_admin.local.layout import DURABILITY_FILE, Layout, choose_layout, locked, save_layout
from cluster_admin.local.ports import why_unavailable
from cluster_admin.local.processes import describe_exit
from cluster_admin.model.slots import format_slots
from cluster_admin.model.topology import Topology
from cluster_admin.remote.access import Access
from cluster_admin.remote.discovery import BASE_PORT, LOCAL_NODES, LOCAL_SENTINELS, SENTINEL_BASE_PORT
from cluster_admin.remote.peers import Peers
from cluster_admin.remote.survey import survey
from slotwise_kit.addresses import BUS_PORT_OFFSET, MAX_PORT
from slotwise_kit.process.files import replace_file

STOP_WAIT_S = 30
RETURN_WAIT_S = 20.0


@click.command()
@click.option(
    "--dir",
    "folder",
    type=click.Path(file_okay=False, path_type=Path),
    default="slotwise-data",
    show_default=True,
    help="Where the data, config files and logs are kept.",
)
@click.option(
    "--base-port",
    type=click.IntRange(1, MAX_PORT - BUS_PORT_OFFSET - LOCAL_NODES + 1),
    metavar="PORT",
    help=f"Port of the first node.  [default: {BASE_PORT}, or as last time]",
)
@click.option(
    "--sentinel-base-port",
    type=click.IntRange(1, MAX_PORT - LOCAL_SENTINELS + 1),
    metavar="PORT",
    help=f"Port of the first sentinel.  [default: {SENTINEL_BASE_PORT}, or as last time]",
)
@click.option(
    "--durability",
    type=click.Choice(["async", "sync"]),
    envvar="SLOTWISE_DURABILITY",
    show_envvar=True,
    help="With sync, no acknowledged write is lost in a failover.  [default: async, or as last time]",
)
@password_option
@tls_options
@timeout_option
def up(folder: Path, password: str | None, timeout: float, **options: Any) -> None:
    """Run six nodes and three sentinels on this machine until Ctrl-C.

    The same --dir brings the same cluster back, with its data.
    """
    access = Access(password=password, tls=take_tls(options))
    output = Output()

    async def main() -> bool:
        if access.tls is not None:
            access.tls.server_directives()  # Refuses bad files before the folder is marked as using TLS.
        with locked(folder), Fleet(folder, access, STOP_WAIT_S) as fleet:
            return await LocalCluster(fleet, choose_layout(folder, access, options), output, timeout).run()

    run(output, main)


class LocalCluster:
    def __init__(self, fleet: Fleet, layout: Layout, output: Output, timeout_s: float) -> None:
        self._fleet = fleet
        self._layout = layout
        self._output = output
        self._timeout_s = timeout_s
        node_ports = range(layout.base_port, layout.base_port + LOCAL_NODES)
        sentinel_ports = range(layout.sentinel_base_port, layout.sentinel_base_port + LOCAL_SENTINELS)
        # Before anything is written, so that the same folder can be tried again with other ports.
        _check_ports(node_ports, sentinel_ports)
        save_layout(fleet.folder, layout)
        self._nodes = [
            fleet.add_node(f"node-{number}", port, {"appendonly": "yes"}, port + BUS_PORT_OFFSET)
            for number, port in enumerate(node_ports, start=1)
        ]
        for node in self._nodes:
            node.argv += ["--replication-durability", layout.durability]
            node.argv += ["--replication-durability-file", DURABILITY_FILE]
            replace_file(str(node.folder / DURABILITY_FILE), f"{layout.durability}\n".encode())
        self._sentinels = [
            fleet.add_sentinel(f"sentinel-{number}", port)
            for number, port in enumerate(sentinel_ports, start=1)
        ]

    async def run(self) -> bool:
        """Run until a stop signal. Returns whether every server then shut down by itself."""
        hangup = [] if signal.getsignal(signal.SIGHUP) is signal.SIG_IGN else [signal.SIGHUP]  # As by nohup.
        with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM, *hangup) as stop_signals:
            try:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(self._start_and_watch)
                    await anext(stop_signals)
                    nursery.cancel_scope.cancel()
            finally:
                # Sentinels go first, or they would take the shutdown for a failure.
                killed = self._fleet.stop(self._sentinels, STOP_WAIT_S) + self._fleet.stop(
                    self._nodes, STOP_WAIT_S
                )
        for server in killed:
            self._output.warn(f"{server.name} did not stop within {STOP_WAIT_S} s and was killed")
        self._output.say(f"Stopped. The data is in {self._fleet.folder}.")
        return not killed

    async def _start_and_watch(self) -> None:
        with trio.open_signal_receiver(signal.SIGCHLD) as exits:
            with Peers(self._fleet.access) as peers:
                await (self._bring_back(peers) if self._layout.is_formed else self._form(peers))
                self._announce(await survey(peers, [node.address for node in self._nodes]))
            await self._report_exits(exits)

    async def _form(self, peers: Peers) -> None:
        self._output.say(f"Starting a new cluster in {self._fleet.folder}")
        await self._fleet.start(self._fleet.servers, self._timeout_s)
        await form_cluster(peers, self._nodes, self._sentinels, 1, self._timeout_s)
        save_layout(self._fleet.folder, replace(self._layout, is_formed=True))

    async def _bring_back(self, peers: Peers) -> None:
        self._output.say(f"Starting the cluster in {self._fleet.folder}")
        await self._fleet.start(self._nodes, math.inf)  # Loading takes as long as the data needs.
        await self._fleet.start(self._sentinels, self._timeout_s)
        try:
            await await_health(peers, self._nodes, self._sentinels, min(RETURN_WAIT_S, self._timeout_s))
        except AdminError as error:
            # The user may have added nodes that we do not start, and needs ours running to mend that.
            self._output.warn(f"the cluster is not whole; {error}")

    def _announce(self, topology: Topology) -> None:
        rows = [
            [server.name, server.address, _pid(server), *_duties(server, topology)]
            for server in self._fleet.servers
        ]
        self._output.console.print(
            "", table(["Process", "Address", "PID", "Role", "Serves"], rows, ["PID"]), ""
        )
        first = self._nodes[0].address
        self._output.say(f"Ready. Connect with: redis-cli -c -p {first.port}", "bold green")
        self._output.say(f"  or, without redis-cli: cluster-admin shell {first}")
        self._output.say(f'  or, in Python: redis.RedisCluster(host="{first.host}", port={first.port})')
        if self._layout.has_password or self._layout.has_tls:
            self._output.say("  Clients also need the password or TLS files that were given to this command.")
        self._output.say("Ctrl-C stops everything.")

    async def _report_exits(self, exits: AsyncIterator[int]) -> None:
        running = list(self._fleet.servers)
        async for _ in exits:
            for server in [server for server in running if not server.is_running]:
                assert server.process is not None
                running.remove(server)
                self._output.warn(
                    f"{server.name} ({server.address}) {describe_exit(server.process.returncode)}; "
                    f"the rest run on. Its log is {server.log}. To start it again: {shlex.join(server.argv)}"
                )
            if not running:
                raise AdminError("every process has ended")


def _check_ports(node_ports: range, sentinel_ports: range) -> None:
    uses = [(port, "a node", "--base-port") for port in node_ports]
    uses += [(port + BUS_PORT_OFFSET, "a node's cluster bus", "--base-port") for port in node_ports]
    uses += [(port, "a sentinel", "--sentinel-base-port") for port in sentinel_ports]
    seen = set()
    for port, use, flag in uses:
        if reason := "A node needs it too" if port in seen else why_unavailable(port):
            raise AdminError(
                f"cannot use port {port} for {use}: {reason}. A new cluster can take another {flag}."
            )
        seen.add(port)


def _pid(server: Server) -> object:
    return server.process.pid if server.process else ""


def _duties(server: Server, topology: Topology) -> tuple[str, str]:
    if server.bus_port is None:
        return "sentinel", "every shard"
    member = topology.search(str(server.address))
    if member is None:
        return "node", "not in the cluster"
    if member.is_primary:
        return role(member), f"slots {format_slots(member.slots) or 'none'}"
    return role(member), f"copy of {topology.primary_of(member)}"
