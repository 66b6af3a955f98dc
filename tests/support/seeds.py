"""Running a simulator over a range of seeds."""

import argparse
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def naming_seed(seed: int) -> Iterator[None]:
    """Make any failure inside say which seed replays it."""
    try:
        yield
    except Exception as error:
        error.add_note(f"replay with seed {seed}")
        raise


def main(run_seed, counted=lambda world: {}):
    """Every simulator's command line, `FIRST COUNT`. Prints the totals of what `counted` finds."""
    parser = argparse.ArgumentParser(description="Run COUNT seeds, starting at FIRST.")
    parser.add_argument("first", type=int, metavar="FIRST")
    parser.add_argument("count", type=int, metavar="COUNT")
    arguments = parser.parse_args()
    totals = Counter()
    for seed in range(arguments.first, arguments.first + arguments.count):
        totals.update(counted(run_seed(seed)))
    found = " and ".join(f"{total} {name}" for name, total in totals.items())
    print(f"{arguments.count} seeds passed" + (f", with {found}" if found else ""))
