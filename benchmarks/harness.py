"""What the benchmarks share: servers, load, readings of a process, and tables."""

import csv
import os
import socket
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from tests.support.resp import RespClient
from tests.support.servers import Server, Servers

NAMES = {"slotwise": "Slotwise", "redis": "Redis 7.0", "valkey": "Valkey 9.1"}


class Run(NamedTuple):
    """One run of redis-benchmark."""

    rate: float
    p50_ms: float
    p99_ms: float
    cpu_us: float  # The server's, for each request.


@contextmanager
def scratch_servers() -> Iterator[Servers]:
    with tempfile.TemporaryDirectory(prefix="slotwise-bench-") as folder, Servers(Path(folder)) as servers:
        yield servers


def cpu_seconds(server: Server) -> float:
    """Time on a CPU, user and system, of all the server's threads."""
    threads = Path(f"/proc/{server.process.pid}/task").glob("*/schedstat")
    return sum(int(path.read_text().split()[0]) for path in threads) / 1e9


def resident_bytes(server: Server) -> int:
    pages = int(Path(f"/proc/{server.process.pid}/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE")


def redis_benchmark(server: Server, requests: int, depth: int, *words: object, keys: int = 100_000) -> Run:
    """Run one test with 50 connections. Of several, such as a list's filling and reading, the last counts."""
    command = [
        "redis-benchmark",
        "-p",
        server.port,
        "-c",
        50,
        "-r",
        keys,
        "-n",
        requests,
        "-P",
        depth,
        "--csv",
    ]
    before = cpu_seconds(server)
    done = subprocess.run([*map(str, command), *map(str, words)], capture_output=True, text=True, check=True)
    cpu_us = (cpu_seconds(server) - before) / requests * 1e6
    row = list(csv.DictReader(done.stdout.splitlines()))[-1]
    return Run(float(row["rps"]), float(row["p50_latency_ms"]), float(row["p99_latency_ms"]), cpu_us)


def pour(server: Server, batches: Iterable[bytes]) -> None:
    """Send batches of encoded writes, each once the one before has been carried out."""
    with socket.create_connection(("127.0.0.1", server.port)) as sock:
        for batch in batches:
            sock.sendall(batch + b"PING\r\n")
            replies = b""
            while not replies.endswith(b"+PONG\r\n"):
                received = sock.recv(1 << 20)
                assert received, "the server closed the connection"
                replies += received
            assert b"\n-" not in replies, replies[:200]


class Pinger(threading.Thread):
    """While a `with` block runs, finds the longest that a PING waits."""

    def __init__(self, server: Server) -> None:
        super().__init__()
        self.worst_ms = 0.0
        self._client = RespClient(server.port)
        self._done = threading.Event()

    def run(self) -> None:
        while not self._done.wait(0.002):
            began = time.perf_counter()
            self._client("PING")
            self.worst_ms = max(self.worst_ms, (time.perf_counter() - began) * 1000)

    def __enter__(self) -> "Pinger":
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self.join()
        self._client.close()


def print_table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    for cells in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, cells)) + " |")
    print(flush=True)
