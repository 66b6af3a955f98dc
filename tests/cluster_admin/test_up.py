"""`cluster-admin up` as a user runs it: real processes, signals and unchanged clients."""

import re
import shlex
import signal
import socket
import subprocess
from collections import Counter

import pytest

from tests.support.ports import BUS_OFFSET
from tests.support.resp import RespClient
from tests.support.rig import Up, admin
from tests.support.servers import python_environment, require_program
from tests.support.waiting import DEADLINE_S, wait_for

KEYS = {b"key:%d" % number: b"%d" % number for number in range(10_000)}


@pytest.fixture
def up(tmp_path):
    with Up(tmp_path) as up:
        yield up


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with Up(tmp_path_factory.mktemp("up")) as up:
        up.start(*up.flags)
        yield up


def call(port, *command):
    with RespClient(port) as client:
        return client(*command)


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def test_up_shows_what_runs_and_how_to_connect(running):
    roles = Counter(re.findall(r"127\.0\.0\.1:\d+ +\d+ +(\w+)", running.output()))
    assert roles == {"primary": 3, "replica": 3, "sentinel": 3}
    assert f"redis-cli -c -p {running.port}" in running.output()


def test_redis_py_writes_and_reads_ten_thousand_keys_across_the_shards(running, protocol):
    with running.client(protocol=protocol) as client:
        client.flushall()
        for key, value in KEYS.items():
            client.set(key, value)
        assert [client.get(key) for key in KEYS] == list(KEYS.values())
        sizes = [client.dbsize(target_nodes=primary) for primary in client.get_primaries()]
    assert (len(sizes), sum(sizes)) == (3, len(KEYS))
    assert min(sizes) > 3000


def test_redis_cli_writes_and_reads_ten_thousand_keys_across_the_shards(running):
    with running.client() as client:
        client.flushall()
        keys = sorted(
            KEYS, key=lambda key: (client.keyslot(key) // 512, key)
        )  # It reconnects at each redirect.
    lines = [b"SET %b %b" % (key, KEYS[key]) for key in keys] + [b"GET " + key for key in keys]
    command = [require_program("redis-cli"), "-c", "-p", str(running.port)]
    printed = subprocess.run(command, input=b"\n".join(lines), capture_output=True, check=True).stdout
    replies = [line for line in printed.splitlines() if not line.startswith(b"-> Redirected")]
    assert replies == [b"OK"] * len(keys) + [KEYS[key] for key in keys]


def test_a_second_up_is_kept_out_of_a_folder_in_use(running):
    assert "another `cluster-admin up` is running" in admin("up", "--dir", running.folder, status=1)


@pytest.mark.parametrize("offset", [3, 7, 2 + BUS_OFFSET], ids=["node", "sentinel", "bus"])
def test_a_taken_port_is_named_and_the_folder_stays_unused(up, offset):
    with socket.create_server(("127.0.0.1", up.port + offset)):
        assert f"cannot use port {up.port + offset}" in admin("up", "--dir", up.folder, *up.flags, status=1)
    assert [path.name for path in up.folder.iterdir()] == ["up.lock"]


def test_a_cluster_outlives_a_killed_primary_then_ctrl_c_and_then_a_killed_up(up):
    up.start(*up.flags)
    with up.client() as client:
        client.mset_nonatomic(KEYS)
    wait_for(lambda: sum(call(port, "DBSIZE") for port in up.ports[3:6]) == len(KEYS))
    _kill_the_first_primary_and_see_a_sentinel_replace_it(up)
    assert call(up.port + 1, "CONFIG SET replication-durability sync") == "OK"  # As if interrupted.

    up.process.send_signal(signal.SIGINT)
    assert up.process.wait(DEADLINE_S) == 0
    assert not any(map(is_listening, up.ports))
    assert "was made with no password" in admin("up", "--dir", up.folder, "--password", "late", status=1)

    up.start()
    assert "warning" not in up.output()
    assert {call(port, "CONFIG GET replication-durability")[1] for port in up.ports[:6]} == {b"sync"}
    assert call(up.port, "ROLE")[:3] == [b"slave", b"127.0.0.1", up.port + 3]
    with up.client() as client:
        assert client.mget_nonatomic([*KEYS, "bar"]) == [*KEYS.values(), b"after the kill"]

    up.process.kill()
    wait_for(lambda: not any(map(is_listening, up.ports)))


def _kill_the_first_primary_and_see_a_sentinel_replace_it(up):
    # Out of the way, so that only a sentinel can have promoted the replica.
    for port in up.ports[:6]:
        assert call(port, "CONFIG SET cluster-node-timeout 600000") == "OK"
    up.kill(up.port)
    wait_for(lambda: call(up.port + 3, "SET", "bar", "after the kill") == "OK")
    wait_for(lambda: int(call(up.port + 6, "SENTINEL GET-MASTER-ADDR-BY-NAME shard-1")[1]) == up.port + 3)
    wait_for(lambda: "To start it again" in up.output())
    assert f"node-1 (127.0.0.1:{up.port}) was killed by signal 9" in up.output()
    wait_for(lambda: f"MOVED 5061 127.0.0.1:{up.port + 3}" in str(call(up.port + 1, "GET bar")))
    with up.client(up.port + 1) as client:
        assert client.mget_nonatomic(list(KEYS)) == list(KEYS.values())

    again = shlex.split(re.search(r"To start it again: (.*)", up.output())[1])
    with subprocess.Popen(again, env=python_environment(), stdout=subprocess.DEVNULL) as old_primary:
        try:
            following = [b"slave", b"127.0.0.1", up.port + 3, b"connected"]
            wait_for(lambda: call(up.port, "ROLE")[:4] == following, ignoring=(OSError, TypeError))
            wait_for(lambda: call(up.port, "DBSIZE") == call(up.port + 3, "DBSIZE"))
        finally:
            old_primary.terminate()
