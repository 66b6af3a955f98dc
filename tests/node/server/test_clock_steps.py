"""What a node measures must not move when its wall clock is set."""

import shutil
import subprocess
import sys
import time

import pytest

from tests.support.sentinels import prepare_sentinel
from tests.support.waiting import wait_for

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("cc"), reason="needs Linux and cc"
)

DAY_S = 86_400
SLACK_S = 600
# Shifts the wall clock of one process by the seconds that the link `step` in its folder names.
SHIFTED_CLOCK = """
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>
int clock_gettime(clockid_t clock, struct timespec *now) {
    char seconds[32] = {0};
    int failed = syscall(SYS_clock_gettime, clock, now);
    if (clock == CLOCK_REALTIME && readlink("step", seconds, 31) > 0) now->tv_sec += atol(seconds);
    return failed;
}
"""


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    path = tmp_path_factory.mktemp("clock") / "shifted.so"
    subprocess.run(
        ["cc", "-shared", "-fPIC", "-xc", "-", "-o", path], input=SHIFTED_CLOCK.encode(), check=True
    )
    return path


def start_shiftable(server, library):
    server.command[:0] = ["env", f"LD_PRELOAD={library}"]
    return server.start()


def step(server, seconds):
    (server.folder / "step").unlink(missing_ok=True)
    (server.folder / "step").symlink_to(str(seconds))
    assert abs(int(server.info()["server_time_usec"]) / 1e6 - time.time() - seconds) < SLACK_S


def refusal_age_s(client):
    entry = client("ACL LOG")[0]
    return float(entry[entry.index(b"age-seconds") + 1])


@pytest.mark.parametrize("step_s", [DAY_S, -DAY_S])
def test_a_node_measures_by_the_monotonic_clock_and_shows_the_wall_clock(servers, library, step_s):
    node = servers.prepare("--maxmemory-policy", "allkeys-lru", "--timeout", SLACK_S, "--save", SLACK_S, 1)
    start_shiftable(node, library)
    bystander, client = node.connect(), node.connect()
    bystander_id = bystander("CLIENT ID")
    client("SET old 1")
    client("AUTH nobody wrong")
    step(node, step_s)
    client("SET new 1")

    wait_for(lambda: client("OBJECT IDLETIME old") >= 1)
    assert client("OBJECT IDLETIME new") <= client("OBJECT IDLETIME old") < SLACK_S
    assert 0 < refusal_age_s(client) < SLACK_S
    assert 0 < int(node.info()["uptime_in_seconds"]) < SLACK_S
    listed = dict(pair.split(b"=") for pair in client("CLIENT", "LIST", "ID", bystander_id).split())
    assert 0 < int(listed[b"idle"]) <= int(listed[b"age"]) < SLACK_S
    assert node.info()["rdb_saves"] == "0"

    client("CONFIG", "SET", "save", "1 1")
    wait_for(lambda: node.info()["rdb_changes_since_last_save"] == "0", "the save point")
    assert abs(client("LASTSAVE") - time.time() - step_s) < SLACK_S

    client("CONFIG SET maxmemory-policy allkeys-lfu lfu-decay-time 60")
    client("SET counted 1")
    step(node, 3 * DAY_S)
    assert client("OBJECT FREQ counted") >= 4


def test_a_sentinel_measures_by_the_monotonic_clock(servers, library):
    sentinel = start_shiftable(prepare_sentinel(servers), library)
    client = sentinel.connect()
    client("AUTH nobody wrong")
    step(sentinel, DAY_S)
    assert 0 <= refusal_age_s(client) < SLACK_S
    assert 0 <= int(sentinel.info()["uptime_in_seconds"]) < SLACK_S
