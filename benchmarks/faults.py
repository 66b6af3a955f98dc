"""The fault run: overlapping faults and operators' actions, while clients record a history. Needs root.

python -m benchmarks.faults [--bin FOLDER] [--released FOLDER] [--count 100] [--moves 0] [--shapes cluster]

Exits with 1 if a history is not linearizable, a shard does not recover, or a process crashes. That
deployment's history, timeline and logs are then kept. docs/durability.md describes the method.
"""

import argparse
import itertools
import re
import shutil
import signal
import statistics
import sys
import tempfile
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tests.faults.actions import ACTIONS, KINDS, select
from tests.faults.deployment import Deployment
from tests.faults.disks import Disks
from tests.faults.hosts import Switch, can_make_namespaces
from tests.faults.moving import MISHAPS, MOMENTS, STEPS
from tests.faults.recovery import StrandedError, describe_state
from tests.faults.rounds import Rounds, Tally, ViolationError
from tests.faults.stage import Stage
from tests.support.servers import Servers

ROUND_ACTIONS = 30
OPERATOR_ROUND_ACTIONS = 20
MODE_ROUND_ACTIONS = 8
ROUND_MOVES = 12
# The rounds of one deployment. Where a kind does not apply, the round is an ordinary one.
ROUNDS = [
    *("ordinary", "operator", "mode", "ordinary", "operator", "accept-loss"),
    *("ordinary", "operator", "calm mode", "ordinary", "ordinary", "ordinary"),
]
ENDING_SIGNALS = (signal.SIGINT, signal.SIGTERM)
DIRECTIVES = [
    "appendonly yes",
    "auto-aof-rewrite-min-size 256kb",  # Restarts stay quick, and faults meet rewrites.
    "cluster-require-full-coverage no",  # One shard's trouble does not idle the others.
    "shutdown-timeout 2",
    "enable-debug-command yes",
]


@contextmanager
def staged(shape: str, folder: Path, seed: str, options: argparse.Namespace) -> Iterator[Stage]:
    is_cluster = shape == "cluster"
    names = select(options.actions, clustered=is_cluster)
    with Switch() as switch, Disks() as disks:
        servers = Servers(folder)
        try:
            deployment = Deployment(
                servers,
                switch,
                "slotwise",
                3 if is_cluster else 2,
                clustered=is_cluster,
                down_after_ms=options.down_after,
                directives=[*DIRECTIVES, f"replication-durability {options.mode}", *options.directive],
                last_replicas=1 if is_cluster else 2,
                bin_folder=options.released or options.bin,
                disks=disks if any(ACTIONS[name].kind == "disks" for name in names) else None,
                sentinel_timing=("tilt-period", 2000),
            )
            if is_cluster:
                deployment.start([deployment.add_node()])
            stage = Stage(deployment, seed, options.bin, options.released)
            stage.guest = deployment.nodes[-1] if is_cluster else None
            yield stage
        finally:
            for server in servers.started:
                server.close()


def moves_left(shape: str, tally: Tally, options: argparse.Namespace) -> int:
    return int(options.moves - tally.mishaps.total()) if shape == "cluster" else 0


def play(shape: str, stage: Stage, tally: Tally, goal: int, options: argparse.Namespace) -> None:
    names = select(options.actions, clustered=stage.deployment.clustered)
    rounds = Rounds(stage, names, tally, options.interval)
    if options.released:
        rounds.upgrade()
    mishaps_before = tally.mishaps.total()
    special = set(options.actions) if options.mode == "sync" else set()
    for kind in ROUNDS:
        if (left := goal - tally.actions.total()) <= 0:
            if (moves := moves_left(shape, tally, options)) <= 0:
                break
            rounds.move_atomically(min(ROUND_MOVES, moves))
        elif kind.endswith("mode") and "mode" in special:
            rounds.switch_mode(MODE_ROUND_ACTIONS, is_calm=kind == "calm mode")
        elif kind == "accept-loss" and kind in special:
            rounds.accept_loss()
        elif kind == "operator":
            rounds.operate(min(OPERATOR_ROUND_ACTIONS, left + 2))
        else:
            rounds.ordinary(min(ROUND_ACTIONS, left + 2))
        print(f"{stage.folder.name}: {tally.actions.total()} actions", file=sys.stderr)
    else:
        if left <= 0 and tally.mishaps.total() == mishaps_before:
            raise RuntimeError("No atomic move reached its step. Has this build MIGRATESLOTS?")
    rounds.finish()


def run_deployment(shape: str, folder: Path, tally: Tally, goal: int, options: argparse.Namespace) -> bool:
    """Whether all went well."""
    failures = []
    with staged(shape, folder, f"{options.seed} {folder.name}", options) as stage:
        try:
            play(shape, stage, tally, goal, options)
        except Exception as error:
            tally.violations += isinstance(error, ViolationError)
            tally.stranded += isinstance(error, StrandedError)
            is_verdict = isinstance(error, ViolationError | StrandedError)
            tally.errors += not is_verdict
            failures.append(str(error) if is_verdict else traceback.format_exc())
            (folder / "state.log").write_text("\n".join(describe_state(stage)))
    finished_moves = set()
    for log in sorted(folder.glob("*.log")):
        text = log.read_text(errors="replace")
        finished_moves.update(re.findall(r"Slot import (\w+) of \S+: success", text))
        # An interrupt that reaches cluster-admin as it exits is Python's to report.
        if text.count("Traceback (most recent call last)") > text.count("\nKeyboardInterrupt"):
            tally.errors += 1
            failures.append(f"{log.name} has a traceback")
    tally.finished_moves += len(finished_moves)
    if failures:
        print(*failures, f"The history, timeline and logs are in {folder}\n", sep="\n", flush=True)
    elif not options.keep:
        shutil.rmtree(folder)
    return not failures


def print_tables(tallies: dict[str, Tally]) -> None:
    def table(title: str, rows: dict[str, list[str]]) -> None:
        print(f"| {title} | {' | '.join(shape.capitalize() for shape in tallies)} |")
        print("| --- |" + " ---: |" * len(tallies))
        print(*(f"| {name} | {' | '.join(cells)} |" for name, cells in rows.items()), "", sep="\n")

    each = tallies.values()
    drawn = {name for tally in each for name in tally.actions + tally.declined}
    names = [name for name in ACTIONS if name in drawn] + sorted(drawn - ACTIONS.keys())
    table("Done (declined)", {n: [f"{t.actions[n]} ({t.declined[n]})" for t in each] for n in names})
    counts = {"Faults and operator actions": [tally.actions.total() for tally in each]}
    kinds = {name: ACTIONS[name].kind if name in ACTIONS else name for name in names}
    for kind in dict.fromkeys(kinds.values()):
        counts[f"- {kind}"] = [sum(t.actions[name] for name in names if kinds[name] == kind) for t in each]
    counts["Further actions, declined or cut short"] = [tally.declined.total() for tally in each]
    for outcome in ("done", "refused", "unknown", "excused"):
        counts[f"Operations {outcome}"] = [tally.outcomes[outcome] for tally in each]
    counts["Atomic moves that met a fault at a chosen step"] = [tally.mishaps.total() for tally in each]
    counts["Atomic moves, of all, that changed the owner"] = [tally.finished_moves for tally in each]
    counts["Rounds"] = [len(tally.recoveries_s) for tally in each]
    counts["Shards whose every member's disk failed"] = [tally.memberless for tally in each]
    counts["Nodes repointed after every sentinel was made to forget them"] = [t.repointed for t in each]
    counts["Violations"] = [tally.violations for tally in each]
    counts["Stranded"] = [tally.stranded for tally in each]
    counts["Tracebacks, of a process or of the run"] = [tally.errors for tally in each]
    rows = {name: [f"{count:,}" for count in cells] for name, cells in counts.items()}
    for name, summary in (("median", statistics.median), ("worst", max)):
        rows[f"Until all serve again, {name} (s)"] = [f"{summary(t.recoveries_s or [0]):.1f}" for t in each]
    table("", rows)


def print_mishaps(tally: Tally) -> None:
    print(f"| End | Step | {' | '.join(name.capitalize() for name in MISHAPS)} |")
    print("| --- | --- |" + " ---: |" * len(MISHAPS))
    for step in STEPS:
        counts = [sum(tally.mishaps[step, moment, name] for moment in MOMENTS) for name in MISHAPS]
        print(f"| {step.end} | {step.name} | {' | '.join(map(str, counts))} |")


def parse_options() -> argparse.Namespace:
    def bin_folder(text: str) -> Path:
        if not (Path(text) / "slotwise-server").exists():
            raise argparse.ArgumentTypeError(f"{text} has no slotwise-server")
        return Path(text).absolute()

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add, everything = parser.add_argument, [*KINDS, "mode", "accept-loss"]
    add("--bin", type=bin_folder, default=str(Path(sys.executable).parent), help="the build under test")
    add("--released", type=bin_folder, help="each deployment starts on this build, and is upgraded")
    add("--count", type=int, default=100, help="actions to carry out, shared among the shapes")
    add("--moves", type=int, default=0, help="then go on until so many atomic moves have met a fault")
    add("--shapes", nargs="+", choices=["cluster", "plain"], default=["cluster", "plain"])
    add("--mode", choices=["sync", "async"], default="sync")
    kinds = f"names, or kinds: {' '.join(everything)}"
    add("--actions", nargs="+", choices=[*everything, *ACTIONS], default=everything, metavar="A", help=kinds)
    add("--interval", type=float, default=0.6, metavar="S", help="the mean time between two actions")
    add("--down-after", type=int, default=1000, metavar="MS")
    add("--directive", action="append", default=[], help="a further line for the nodes")
    add("--failures", type=int, default=1, help="give a shape up after this many failed deployments")
    add("--keep", action="store_true", help="keep the files of deployments that pass too")
    add("--seed", type=int, default=1, help="varies the draws; the timing is never the same twice")
    options = parser.parse_args()
    if not can_make_namespaces():
        parser.error("network namespaces need root, iproute2 and nftables")
    if options.released == options.bin:
        parser.error("--released must be another build than --bin")
    for shape in options.shapes:
        if not select(options.actions, clustered=shape == "cluster"):
            parser.error(f"none of these actions applies to the shape {shape}")
    return options


def end_once(*_: object) -> None:
    """A second signal must not cut the clean-up short."""
    for number in ENDING_SIGNALS:
        signal.signal(number, lambda *_: None)
    sys.exit(130)


def main() -> int:
    options = parse_options()
    for number in ENDING_SIGNALS:
        signal.signal(number, end_once)
    root = Path(tempfile.mkdtemp(prefix="slotwise-faults-"))
    tallies, has_failed = {shape: Tally() for shape in options.shapes}, False
    goal = -(-options.count // len(tallies))
    for shape, tally in tallies.items():
        numbers, failures = itertools.count(1), 0
        while failures < options.failures and (
            tally.actions.total() < goal or moves_left(shape, tally, options) > 0
        ):
            failures += not run_deployment(shape, root / f"{shape}-{next(numbers)}", tally, goal, options)
        has_failed = has_failed or failures > 0
    print_tables(tallies)
    if "cluster" in tallies and tallies["cluster"].mishaps:
        print_mishaps(tallies["cluster"])
    if not any(root.iterdir()):
        root.rmdir()
    elif options.keep:
        print(f"The files are in {root}")
    return int(has_failed)


if __name__ == "__main__":
    sys.exit(main())
