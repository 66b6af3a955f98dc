"""How long operators and tests wait: `up`, a failover under `up`, and the fixtures of slotwise.testing."""

import argparse
import os
import re
import signal
import statistics
import subprocess
import sys
import tempfile
import time

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from benchmarks.harness import print_table
from slotwise import testing
from tests.support.ports import reserve_ports
from tests.support.waiting import wait_for


def time_fixture(start) -> float:
    began = time.monotonic()
    with start():
        return time.monotonic() - began


def time_up_and_failover() -> tuple[float, float]:
    """Seconds until `up` is ready, and from killing a primary until its replica takes a write."""
    port = reserve_ports(9)
    with tempfile.TemporaryDirectory() as folder:
        flags = ["--dir", folder, "--base-port", str(port), "--sentinel-base-port", str(port + 6)]
        began = time.monotonic()
        with subprocess.Popen(
            [sys.executable, "-m", "cluster_admin", "up", *flags],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        ) as up:
            try:
                printed = ""
                while "Ready." not in printed:
                    printed += up.stdout.readline() or sys.exit(printed)
                ready_s = time.monotonic() - began
                replica = redis.Redis("127.0.0.1", port + 3, retry=Retry(NoBackoff(), 0))
                os.kill(int(re.search(rf":{port} +(\d+)", printed)[1]), signal.SIGKILL)
                began = time.monotonic()
                wait_for(lambda: replica.set("bar", "in the first shard"), ignoring=redis.RedisError)
                return ready_s, time.monotonic() - began
            finally:
                up.terminate()
                up.communicate()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=5)
    runs = range(parser.parse_args().runs)
    ready, failover = zip(*(time_up_and_failover() for _ in runs), strict=True)
    rows = {"`cluster-admin up` is ready": ready, "Writes resume after `kill -9` of a primary": failover}
    for start in (testing.node, testing.sentinel_group, testing.cluster):
        rows[f"`testing.{start.__name__}()` is ready"] = [time_fixture(start) for _ in runs]
    cells = (
        [name, f"{statistics.median(times):.2f} s", f"{max(times):.2f} s"] for name, times in rows.items()
    )
    print_table(["Wait", "Median", "Worst"], cells)


if __name__ == "__main__":
    main()
