"""What a replica costs its primary, what sync mode costs, and how long a full sync takes beside Redis.

python -m benchmarks.replication [--keys 1000000] [--requests 200000] [--rounds 3]

SET and GET run with 50 connections. Set-ups take turns in each round, and the median round counts. Without
pipelining, sync mode should keep 0.75 of async's rate for SET, and 0.6 for GET, which is linearizable there.
"""

import argparse
import itertools
import statistics
import time

from benchmarks.harness import NAMES, Run, pour, print_table, redis_benchmark, scratch_servers
from tests.support.resp import pack
from tests.support.sentinels import follows, start_group, start_replicated
from tests.support.servers import Server, Servers
from tests.support.waiting import wait_for

BATCH_KEYS = 5000
PIPELINED = 16
SYNC_TARGETS = {"SET": 0.75, "GET": 0.6}


def start_set_ups(servers: Servers) -> dict[str, Server]:
    synced = start_group(servers, arguments=("--replication-durability", "sync")).primary
    wait_for(lambda: synced.info("replication").get("insync_replicas") == "1")
    return {"alone": servers.start(), "async": start_replicated(servers)[0], "sync": synced}


def measure(
    primaries: dict[str, Server], command: str, requests: int, depth: int, rounds: int
) -> dict[str, Run]:
    runs: dict[str, list[Run]] = {name: [] for name in primaries}
    for _ in range(rounds):
        for name, primary in primaries.items():
            runs[name].append(redis_benchmark(primary, requests, depth, "-t", command))
            client = primary.connect()
            client("SET last 1")
            client("WAIT", int(name != "alone"), 0)  # So that its replica does not slow the next run.
    assert primaries["sync"].info("replication")["insync_replicas"] == "1", "the replica was dropped"
    return {name: Run(*map(statistics.median, zip(*each, strict=True))) for name, each in runs.items()}


def print_costs(requests: int, rounds: int) -> None:
    rows = []
    with scratch_servers() as servers:
        primaries = start_set_ups(servers)
        for command, depth in itertools.product(SYNC_TARGETS, (1, PIPELINED)):
            runs = measure(primaries, command, requests if depth > 1 else requests // 4, depth, rounds)
            for name, base in (("alone", "alone"), ("async", "alone"), ("sync", "async")):
                run = runs[name]
                ratios = f"{run.rate / runs[base].rate:.2f}", f"{runs[base].cpu_us / run.cpu_us:.2f}"
                target = SYNC_TARGETS[command] if (name, depth) == ("sync", 1) else ""
                rows.append(
                    [command, depth, name, f"{run.rate:,.0f}", f"{run.cpu_us:.1f}", base, *ratios, target]
                )
    header = ["Command", "Depth", "Primary", "Per second", "CPU (µs)", "Against", "By rate"]
    print_table([*header, "By the primary's CPU", "Target by rate"], rows)


def full_sync_s(kind: str, key_count: int) -> float:
    with scratch_servers() as servers:
        primary, replica = (servers.start("--repl-diskless-sync-delay", 0, kind=kind) for _ in range(2))
        batches = (
            range(first, min(first + BATCH_KEYS, key_count)) for first in range(0, key_count, BATCH_KEYS)
        )
        words = ([word for n in batch for word in (b"key:%012d" % n, b"val:%012d" % n)] for batch in batches)
        pour(primary, (pack("MSET", *each) for each in words))
        began_s = time.perf_counter()
        replica.call("REPLICAOF", "127.0.0.1", primary.port)
        wait_for(lambda: follows(replica, primary), timeout_s=300)
        elapsed_s = time.perf_counter() - began_s
        assert replica.call("DBSIZE") == key_count
        return elapsed_s


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--keys", type=int, default=1_000_000)
    parser.add_argument("--requests", type=int, default=200_000)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    print_costs(options.requests, options.rounds)
    times_s = {kind: full_sync_s(kind, options.keys) for kind in ("redis", "slotwise")}
    print_table(
        [f"Full sync of {options.keys:,} keys", "Seconds", "Times Redis's"],
        [[NAMES[kind], f"{each:.2f}", f"{each / times_s['redis']:.1f}"] for kind, each in times_s.items()],
    )


if __name__ == "__main__":
    main()
