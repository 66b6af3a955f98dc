"""One server process, and the calls that a test can make on it."""

import shutil
import signal
import tempfile
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from pathlib import Path
from threading import Thread
from typing import Any, TypeVar
from urllib.parse import quote

import trio

from cluster_admin.local.fleet import Fleet, Server
from cluster_admin.remote.access import Access
from cluster_admin.remote.peers import Peers

T = TypeVar("T")

Config = Mapping[str, str | int]
"""Directives for the nodes, as in redis.conf: `{"maxmemory": "10mb"}`."""

TIMEOUT_S = 60.0
DOWN_AFTER_MS = 1000


class Node:
    """A node or a sentinel. Its port stays the same across restarts."""

    def __init__(self, fleet: Fleet, server: Server) -> None:
        self.server = server
        self.host, self.port = server.address
        self.password = fleet.access.password
        self._fleet = fleet
        self._is_paused = False

    def __repr__(self) -> str:
        return f"<{self.server.name} at {self.server.address}>"

    @property
    def url(self) -> str:
        login = f":{quote(self.password, safe='')}@" if self.password else ""
        return f"redis://{login}{self.server.address}"

    @property
    def is_running(self) -> bool:
        """Whether it can answer: neither ended nor paused."""
        return self.server.is_running and not self._is_paused

    def log(self) -> str:
        return self.server.log.read_text(errors="replace")

    def call(self, *words: bytes | str | int) -> Any:
        """Run one command on a new RESP2 connection. An error reply is raised as `Error`."""
        return run(self._fleet, lambda peers: peers.node(self.server.address).call(*words))

    def kill(self) -> None:
        """End it at once, as a crash would."""
        self.server.kill()

    def stop(self) -> None:
        """Have it shut down in good order."""
        self._fleet.stop([self.server], TIMEOUT_S)

    def pause(self) -> None:
        """Freeze it: connections stay open, and nothing is answered."""
        self.server.send(signal.SIGSTOP)
        self._is_paused = True

    def resume(self) -> None:
        self.server.send(signal.SIGCONT)
        self._is_paused = False

    def restart(self, *, wipe: bool = False) -> None:
        """Kill it if it runs, and start it again. It keeps its keys unless `wipe` is set."""
        self.kill()
        self._is_paused = False
        if wipe:
            shutil.rmtree(self.server.folder / "appendonlydir", ignore_errors=True)
            (self.server.folder / "dump.rdb").unlink(missing_ok=True)
        run(self._fleet, lambda _: self._fleet.start([self.server], TIMEOUT_S))


@contextmanager
def node(*, config: Config | None = None, password: str | None = None) -> Iterator[Node]:
    """One node, outside any cluster."""
    with started_fleet(1, 0, config, password) as (_, (only,), _):
        yield only


@contextmanager
def started_fleet(
    node_count: int,
    sentinel_count: int,
    config: Config | None,
    password: str | None,
    in_cluster: bool = False,
) -> Iterator[tuple[Fleet, list[Node], list[Node]]]:
    """A fleet in a temporary folder, with its nodes and its sentinels, which all answer."""
    # The AOF is what lets a killed node come back with its keys.
    directives = {"appendonly": "yes", "save": ""} | {
        name: str(value) for name, value in (config or {}).items()
    }
    with (
        tempfile.TemporaryDirectory(prefix="slotwise-", ignore_cleanup_errors=True) as folder,
        Fleet(Path(folder), Access(password=password)) as fleet,
    ):
        for number in range(1, node_count + 1):
            bus_port = fleet.free_port() if in_cluster else None
            fleet.add_node(f"node-{number}", fleet.free_port(), directives, bus_port)
        for number in range(1, sentinel_count + 1):
            fleet.add_sentinel(f"sentinel-{number}", fleet.free_port())
        run(fleet, lambda _: fleet.start(fleet.servers, TIMEOUT_S))
        everyone = [Node(fleet, server) for server in fleet.servers]
        yield fleet, everyone[:node_count], everyone[node_count:]


def running(nodes: Sequence[Node]) -> list[Server]:
    return [each.server for each in nodes if each.is_running]


def run(fleet: Fleet, work: Callable[[Peers], Awaitable[T]]) -> T:
    """Run async work to its end, in a thread, since the caller may be inside an event loop of its own."""
    outcome: Future[T] = Future()

    async def main() -> None:
        try:
            with Peers(fleet.access) as peers:
                outcome.set_result(await work(peers))
        except BaseException as error:
            outcome.set_exception(error)

    Thread(target=trio.run, args=[main], daemon=True).start()
    return outcome.result()
