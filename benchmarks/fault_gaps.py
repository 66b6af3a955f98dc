"""What single faults cost in lost writes and in time without writes, beside Redis. Needs root.

python -m benchmarks.fault_gaps [--systems redis async sync] [--plain] [--count 4] [--faults NAME ...]

The names are those of benchmarks.faults, and "+" joins faults that strike together. They are drawn in
shuffled rounds, so each comes up equally often. Redis's cluster has no sentinels: its own election acts.
"""

import argparse
import random
import statistics
import sys
import tempfile
from pathlib import Path

from tests.faults.actions import ACTIONS
from tests.faults.deployment import Deployment
from tests.faults.gaps import GapMeter, Outcome
from tests.faults.hosts import Switch, can_make_namespaces
from tests.faults.stage import Stage
from tests.support.servers import Servers

SYSTEMS = {
    "redis": ("redis", []),
    "async": ("slotwise", []),
    "sync": ("slotwise", ["replication-durability sync"]),
}
QUICK_FAULTS = ["kill-primary", "isolate-primary", "wipe-primary"]
ALL_FAULTS = [
    *QUICK_FAULTS,
    *("pause-primary", "kill-primary+kill-primary", "reshard-killed", "kill-primary+kill-sentinel"),
    *("wipe-sentinel+kill-primary", "kill-all-sentinels", "kill-replica", "pause-replica", "wipe-replica"),
    "planned-failover",
]


def applies(fault: str, system: str, is_plain: bool) -> bool:
    if is_plain:
        is_for_clusters = any(ACTIONS[name].only == "cluster" for name in fault.split("+"))
        return not is_for_clusters and fault.count("kill-primary") < 2
    has_sentinels = system != "redis"
    is_for_groups = any(ACTIONS[name].only == "plain" for name in fault.split("+"))
    return not is_for_groups and (has_sentinels or "sentinel" not in fault)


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
            with GapMeter(Stage(deployment, options.seed, Path(sys.executable).parent)) as meter:
                for fault in faults:
                    outcomes.append(meter.inject(fault))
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
    parser.add_argument("--faults", nargs="+", default=QUICK_FAULTS, help="or `all`, for the manual's table")
    parser.add_argument("--count", type=int, help="faults for each system; by default one of each kind")
    parser.add_argument("--down-after", type=int, default=1000, metavar="MS")
    parser.add_argument("--directive", action="append", default=[], help="a further line for the nodes")
    parser.add_argument("--keep", metavar="FOLDER", help="leave the logs and data here")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    if not can_make_namespaces():
        parser.error("network namespaces need root, iproute2 and nftables")
    wanted = ALL_FAULTS if "all" in options.faults else options.faults
    if unknown := {name for fault in wanted for name in fault.split("+")} - ACTIONS.keys():
        parser.error(f"no such fault: {', '.join(sorted(unknown))}")

    print("| System | Fault | Runs | Acknowledged | Unknown | Lost | Refused, present | Gap (s) | Worst |")
    print("| --- | --- |" + " ---: |" * 7)
    for system in options.systems:
        kinds = [fault for fault in wanted if applies(fault, system, options.plain)]
        draw, count = random.Random(options.seed), options.count or len(kinds)
        faults = [name for _ in range(count) for name in draw.sample(kinds, len(kinds))][:count]
        outcomes = run(system, faults, options)
        for name in (name for name in kinds if name in faults):
            print(row(system, name, [outcome for outcome in outcomes if outcome.fault == name]), flush=True)


if __name__ == "__main__":
    main()
