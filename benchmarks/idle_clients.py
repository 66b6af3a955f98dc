"""What idle connections cost a busy client, and the memory that each takes.

python -m benchmarks.idle_clients [--idle 5000] [--requests 200000]

Two like servers, one with the idle connections and one without, are measured in turn, and the medians
compared. `timeout` is on, so the check for idle clients runs too.
"""

import argparse
import resource
from statistics import median

from benchmarks.harness import NAMES, print_table, redis_benchmark, resident_bytes, scratch_servers

PAIRS = 5


def measure(kind: str, idle: int, requests: int) -> list[str]:
    with scratch_servers() as servers:
        bare, crowded = (servers.start("--timeout", 3600, kind=kind) for _ in range(2))
        before = resident_bytes(crowded)
        for _ in range(idle):
            assert crowded.connect()("PING") == "PONG"
        each_bytes = (resident_bytes(crowded) - before) / idle
        runs = [
            [redis_benchmark(each, requests, 1, "-t", "get") for each in (bare, crowded)]
            for _ in range(PAIRS)
        ]
    alone, among_idle = (median(run.rate for run in side) for side in zip(*runs, strict=True))
    cpu_alone, cpu_among_idle = (median(run.cpu_us for run in side) for side in zip(*runs, strict=True))
    ratios = [f"{among_idle / alone:.2f}", f"{cpu_among_idle / cpu_alone:.2f}"]
    return [NAMES[kind], f"{alone:,.0f}", f"{among_idle:,.0f}", *ratios, f"{each_bytes:,.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--idle", type=int, default=5000)
    parser.add_argument("--requests", type=int, default=200_000)
    options = parser.parse_args()
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    print_table(
        [
            "Server",
            "GET/s",
            f"With {options.idle:,} idle",
            "Ratio",
            "Ratio of CPU per GET",
            "Bytes per idle client",
        ],
        [measure(kind, options.idle, options.requests) for kind in ("slotwise", "redis")],
    )


if __name__ == "__main__":
    main()
