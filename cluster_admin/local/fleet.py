"""A set of local servers, each with a folder that holds its config file, its data and its log."""

import signal
import subprocess
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from cluster_admin.errors import AdminError, RefusedError
from cluster_admin.local.ports import claim_port
from cluster_admin.local.processes import NODE_PROGRAM, SENTINEL_PROGRAM, ProcessGroup, describe_exit
from cluster_admin.model.address import LOOPBACK
from cluster_admin.remote.access import Access
from cluster_admin.remote.peers import Peers
from cluster_admin.remote.waiting import gather, wait_until_clear
from slotwise_kit.addresses import Address
from slotwise_kit.config.syntax import format_line
from slotwise_kit.resp.info import parse_info

Directives = Mapping[str, str | Sequence[str]]
"""A directive's name, and its one argument or its several."""

CLUSTER_NODE: Directives = {"cluster-enabled": "yes", "cluster-node-timeout": "5000"}
LOG_LINES_SHOWN = 5


@dataclass(eq=False)
class Server:
    name: str
    port: int
    bus_port: int | None
    folder: Path
    argv: list[str]
    process: "subprocess.Popen[bytes] | None" = field(default=None, repr=False)

    @property
    def address(self) -> Address:
        return Address(LOOPBACK, self.port)

    @property
    def log(self) -> Path:
        return self.folder / "server.log"

    @property
    def is_running(self) -> bool:
        return self.process is not None and self.process.poll() is None

    def send(self, number: signal.Signals) -> None:
        if self.process is not None:
            self.process.send_signal(number)

    def kill(self) -> None:
        if self.process is not None:
            self.process.kill()
            self.process.wait()


class Fleet:
    """Owns its servers' processes: leaving the `with` block kills those that still run."""

    def __init__(self, folder: Path, access: Access | None = None, grace_s: int = 0) -> None:
        self.folder = folder.resolve()
        self.access = access or Access()
        self.servers: list[Server] = []
        self._group = ProcessGroup(grace_s)
        self._claims = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._group.close()
        for server in self.servers:
            server.kill()
        self._claims.close()

    def free_port(self) -> int:
        """A port that no other fleet is given while this one lasts."""
        port: int = self._claims.enter_context(claim_port()).getsockname()[1]
        return port

    def add_node(
        self,
        name: str,
        port: int,
        directives: Directives,
        bus_port: int | None = None,
        program: Sequence[str] = NODE_PROGRAM,
    ) -> Server:
        settings = {"repl-diskless-sync-delay": "0", **(CLUSTER_NODE if bus_port else {})}
        if self.access.password:
            settings["masterauth"] = self.access.password
        if bus_port:
            settings["cluster-port"] = str(bus_port)
            if self.access.tls:
                settings["tls-cluster"] = "yes"
        return self._add(name, port, bus_port, program, "node.conf", {**settings, **directives})

    def add_sentinel(self, name: str, port: int, program: Sequence[str] = SENTINEL_PROGRAM) -> Server:
        return self._add(name, port, None, program, "sentinel.conf", {})

    async def start(self, servers: Sequence[Server], timeout_s: float) -> None:
        """Start the servers together, and wait until each has loaded its data."""
        for server in servers:
            server.process = self._group.spawn(server.argv, server.log)
        with Peers(self.access) as peers:
            await gather(lambda server: wait_until_clear(lambda: _unready(peers, server), timeout_s), servers)

    def stop(self, servers: Sequence[Server], timeout_s: float) -> list[Server]:
        """Ask the servers to shut down, and kill those that do not in time. Returns the latter."""
        for server in servers:
            server.send(signal.SIGTERM)
            server.send(signal.SIGCONT)
        deadline = time.monotonic() + timeout_s
        killed = []
        for server in servers:
            try:
                if server.process is not None:
                    server.process.wait(max(0, deadline - time.monotonic()))
            except subprocess.TimeoutExpired:
                server.kill()
                killed.append(server)
        return killed

    def _add(
        self,
        name: str,
        port: int,
        bus_port: int | None,
        program: Sequence[str],
        file: str,
        directives: Directives,
    ) -> Server:
        folder = self.folder / name
        folder.mkdir(parents=True, exist_ok=True)
        config = folder / file
        # Written once: a sentinel keeps its state there, and a user may edit a node's.
        if not config.exists() or not config.stat().st_size:
            config.touch(mode=0o600)
            settings = {**self._listening(port), **directives}
            lines = (
                [key, *([value] if isinstance(value, str) else value)] for key, value in settings.items()
            )
            config.write_text("".join(format_line(words) + "\n" for words in lines))
        server = Server(name, port, bus_port, folder, [*program, str(config), "--dir", str(folder)])
        self.servers.append(server)
        return server

    def _listening(self, port: int) -> dict[str, str]:
        settings = {"bind": LOOPBACK, "port": str(port)}
        if self.access.password:
            settings["requirepass"] = self.access.password
        if tls := self.access.tls:
            settings |= tls.server_directives()
            settings |= {"port": "0", "tls-port": str(port), "tls-replication": "yes"}
        return settings


async def _unready(peers: Peers, server: Server) -> str | None:
    assert server.process is not None
    if (returncode := server.process.poll()) is not None:
        ending = server.log.read_text(errors="replace").splitlines()[-LOG_LINES_SHOWN:]
        raise AdminError(
            "\n  ".join([f"{server.name} {describe_exit(returncode)}; {server.log} ends:", *ending])
        )
    try:
        info = parse_info(await peers.node(server.address).call("INFO"))
    except RefusedError as error:
        if not error.reply.startswith("LOADING"):
            raise
        info = {"loading": "1"}
    if info.get("loading") == "1":
        return f"{server.name} is still loading its data"
    if info.get("process_id") != str(server.process.pid):
        return f"another server has taken port {server.port}"
    return None
