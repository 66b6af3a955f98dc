"""Save, load and full-sync times beside Redis's, and the longest wait of a client during BGSAVE.

python -m benchmarks.persistence [--keys 1000000] [--runs 3]
"""

import argparse
import statistics
import time
from collections.abc import Callable, Iterator

from benchmarks.harness import NAMES, Pinger, pour, print_table, scratch_servers
from tests.support.resp import pack
from tests.support.servers import Server, Servers
from tests.support.waiting import wait_for

KINDS = ("redis", "slotwise")
KEYS_PER_BATCH = 1000
HASH_FIELDS = 10
POLL_S = 0.005
PATIENCE_S = 300
LONGEST_WAIT = "longest wait during BGSAVE"


def string_writes(numbers: range) -> bytes:
    return pack("MSET", *(word for n in numbers for word in (b"key:%012d" % n, b"value:%010d" % n)))


def hash_writes(numbers: range) -> bytes:
    fields = [word for field in range(HASH_FIELDS) for word in (b"field%d" % field, b"value:%010d" % field)]
    return b"".join(pack("HSET", b"key:%012d" % number, *fields) for number in numbers)


def seconds_until_full(server: Server, key_count: int, start: Callable[[], object]) -> float:
    began_s = time.perf_counter()
    start()
    while time.perf_counter() - began_s < PATIENCE_S:
        try:
            if server.call("DBSIZE") == key_count:
                return time.perf_counter() - began_s
        except OSError:
            pass
        time.sleep(POLL_S)
    raise TimeoutError(server.log())


def seconds_for(server: Server, command: str, expected: str) -> float:
    with server.connect() as client:
        began_s = time.perf_counter()
        assert client(command) == expected
        return time.perf_counter() - began_s


def longest_wait_s(server: Server) -> float:
    with Pinger(server) as pinger:
        fork_s = seconds_for(server, "BGSAVE", "Background saving started")
        wait_for(lambda: server.info("persistence")["rdb_bgsave_in_progress"] == "0", timeout_s=PATIENCE_S)
    return max(fork_s, pinger.worst_ms / 1000)


def measure(servers: Servers, kind: str, server: Server, key_count: int) -> dict[str, float]:
    seconds = {LONGEST_WAIT: longest_wait_s(server), "SAVE": seconds_for(server, "SAVE", "OK")}
    server.close()
    seconds["start and load"] = seconds_until_full(server, key_count, lambda: server.start(ready=False))
    replica = servers.start(kind=kind)
    seconds["full sync"] = seconds_until_full(
        replica, key_count, lambda: replica.call("REPLICAOF", "127.0.0.1", server.port)
    )
    replica.close()
    return seconds


def compare(
    title: str, writes: Callable[[range], bytes], key_count: int, run_count: int
) -> Iterator[list[str]]:
    with scratch_servers() as servers:
        primaries = {kind: servers.start("--repl-diskless-sync-delay", 0, kind=kind) for kind in KINDS}
        for server in primaries.values():
            starts = range(0, key_count, KEYS_PER_BATCH)
            pour(server, (writes(range(key_count)[start : start + KEYS_PER_BATCH]) for start in starts))
        runs = [
            {kind: measure(servers, kind, server, key_count) for kind, server in primaries.items()}
            for _ in range(run_count)
        ]
    for step in runs[0]["redis"]:
        summary = max if step == LONGEST_WAIT else statistics.median
        theirs, ours = (summary(run[kind][step] for run in runs) * 1000 for kind in KINDS)
        yield [f"{key_count:,} {title}", step, f"{theirs:,.0f}", f"{ours:,.0f}", f"{ours / theirs:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--keys", type=int, default=1_000_000, help="strings; there are a fifth as many hashes"
    )
    parser.add_argument("--runs", type=int, default=3)
    options = parser.parse_args()
    rows = [
        *compare("strings", string_writes, options.keys, options.runs),
        *compare("ten-field hashes", hash_writes, options.keys // 5, options.runs),
    ]
    print_table(["Data", "Step", *(f"{NAMES[kind]} (ms)" for kind in KINDS), "Ratio"], rows)


if __name__ == "__main__":
    main()
