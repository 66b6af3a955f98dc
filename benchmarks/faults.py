"""What faults cost in lost writes and in time without writes, beside Redis. Needs root.

python -m benchmarks.faults [--systems redis async sync] [--plain] [--count 4] [--faults NAME ...] [--seed 1]

Every process has a network namespace of its own, and nodes keep an AOF. Faults are drawn in shuffled
rounds, so each kind comes up equally often. Redis's cluster has no sentinels, so its own election acts.
"""

import argparse
import random
import statistics
import sys
import tempfile
from pathlib import Path

from tests.faults.deployment import Deployment
from tests.faults.harness import CLUSTER_ONLY, FAULTS, Harness, Outcome
from tests.faults.hosts import Switch, can_make_namespaces
from tests.support.servers import Servers

SYSTEMS = {
    "redis": ("redis", []),
    "async": ("slotwise", []),
    "sync": ("slotwise", ["replication-durability sync"]),
}
QUICK_FAULTS = ["kill-primary", "partition-primary", "wipe-primary"]


def run(system: str, faults: list[str], options: argparse.Namespace) -> list[Outcome]:
    kind, directives = SYSTEMS[system]
    with Switch() as switch, tempfile.TemporaryDirectory() as scratch:
        with Servers(Path(options.keep or scratch) / system) as servers:
            deployment = Deployment(
                servers,
                switch,
                kind,
                1 if options.plain else 3,
                clustered=not options.plain,
                down_after_ms=options.down_after,
                directives=["appendonly yes", *directives, *options.directive],
            )
            outcomes = []
            with Harness(deployment, options.seed) as harness:
                for fault in faults:
                    outcomes.append(harness.inject(fault))
                    print(system, outcomes[-1], file=sys.stderr)
        return outcomes


def row(system: str, fault: str, outcomes: list[Outcome]) -> str:
    counted = ("acknowledged", "unknown", "lost", "refused_but_present")
    totals = " | ".join(f"{sum(getattr(outcome, name) for outcome in outcomes):,}" for name in counted)
    gaps_s = [outcome.longest_gap_s for outcome in outcomes]
    gaps = f"{statistics.median(gaps_s):.1f} | {max(gaps_s):.1f}"
    return f"| {system} | {fault} | {len(outcomes)} | {totals} | {gaps} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--systems", nargs="+", choices=SYSTEMS, default=list(SYSTEMS))
    parser.add_argument("--plain", action="store_true", help="one primary and its replica, not a cluster")
    parser.add_argument("--faults", nargs="+", choices=[*FAULTS, "all"], default=QUICK_FAULTS)
    parser.add_argument("--count", type=int, help="faults for each system; by default one of each kind")
    parser.add_argument("--down-after", type=int, default=1000, metavar="MS")
    parser.add_argument("--directive", action="append", default=[], help="a further line for the nodes")
    parser.add_argument("--keep", metavar="FOLDER", help="leave the logs and data here")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    if not can_make_namespaces():
        parser.error("network namespaces need root and iproute2")
    kinds = list(FAULTS) if "all" in options.faults else options.faults
    kinds = [name for name in kinds if not (options.plain and name in CLUSTER_ONLY)]
    draw, count = random.Random(options.seed), options.count or len(kinds)
    faults = [name for _ in range(count) for name in draw.sample(kinds, len(kinds))][:count]

    print("| System | Fault | Runs | Acknowledged | Unknown | Lost | Refused, present | Gap (s) | Worst |")
    print("| --- | --- |" + " ---: |" * 7)
    for system in options.systems:
        outcomes = run(system, faults, options)
        for name in (name for name in kinds if name in faults):
            print(row(system, name, [outcome for outcome in outcomes if outcome.fault == name]), flush=True)


if __name__ == "__main__":
    main()
