import asyncio
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import redis

from slotwise import testing
from tests.support.servers import python_environment
from tests.support.waiting import wait_for


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def test_a_node_can_be_paused_killed_restarted_and_wiped():
    with testing.node(config={"maxmemory": "50mb"}, password="p@ss word") as node:
        with redis.from_url(node.url) as client:
            client.set("key", "value")
            assert client.config_get("maxmemory") == {"maxmemory": str(50 * 2**20)}

        node.pause()
        with socket.create_connection((node.host, node.port), timeout=0.2) as raw:
            raw.sendall(b"PING\r\n")
            with pytest.raises(TimeoutError):
                raw.recv(1)
        node.resume()

        node.kill()
        with pytest.raises(testing.Error, match="cannot connect"):
            node.call("PING")
        node.restart()
        assert node.call("GET", "key") == b"value"
        node.restart(wipe=True)
        assert node.call("GET", "key") is None
    assert not is_listening(node.port)
    assert not node.server.folder.exists()


def test_a_node_can_be_used_inside_an_event_loop():
    async def main():
        with testing.node() as node:
            return node.call("ECHO", "hi")

    assert asyncio.run(main()) == b"hi"


def test_a_port_is_given_to_no_one_else_while_its_node_is_down():
    with testing.node() as node:
        node.kill()
        script = f"from cluster_admin.local import ports as p; p.FREE_RANGE = [{node.port}]; p.claim_port()"
        rival = subprocess.run([sys.executable, "-c", script], env=python_environment(), capture_output=True)
        assert b"no free port" in rival.stderr


def test_a_bad_directive_is_explained():
    with pytest.raises(testing.Error, match="maxmemroy"), testing.node(config={"maxmemroy": 1}):
        pass


def test_a_sentinel_group_fails_over_when_asked_and_when_its_primary_dies():
    with testing.sentinel_group() as group:
        client = redis.Sentinel(group.sentinel_addresses).master_for(group.name)
        first, (second,) = group.primary, group.replicas
        client.set("key", "value")
        assert group.failover() is second
        group.wait_until_healthy()

        second.kill()
        assert group.primary is first
        client.connection_pool.disconnect()
        assert client.get("key") == b"value"


def test_a_sentinel_group_asks_again_for_a_failover_that_was_called_off():
    with testing.sentinel_group(sentinels=1, down_after_ms=60_000) as group, ThreadPoolExecutor() as threads:
        first, (second,) = group.primary, group.replicas
        first.call("ACL", "SETUSER", "default", "-failover")
        promoted = threads.submit(group.failover)
        wait_for(lambda: "-failover-abort-refused" in group.sentinels[0].log())
        first.call("ACL", "SETUSER", "default", "+failover")
        assert promoted.result() is second


def test_a_group_in_sync_mode_can_spare_its_primary_and_a_sentinel_as_soon_as_it_is_ready():
    with testing.sentinel_group(config={"replication-durability": "sync"}) as group:
        first, (second,) = group.primary, group.replicas
        assert first.call("SET", "key", "value") == b"OK"
        first.kill()
        group.sentinels[0].kill()
        group.wait_until_healthy()
        assert second.call("GET", "key") == b"value"


def test_a_cluster_fails_over_when_asked_and_when_a_primary_hangs():
    with testing.cluster(password="secret") as cluster:
        assert (len(cluster.primaries), len(cluster.sentinels)) == (3, 3)
        first = cluster.primary_for("key")
        (second,) = cluster.replicas_of(first)
        first.call("SET", "key", "value")
        assert cluster.failover(first) is second
        cluster.wait_until_healthy()

        second.pause()
        assert cluster.primary_for("key") is first
        second.resume()
        cluster.wait_until_healthy()
        with redis.RedisCluster.from_url(cluster.url) as client:
            assert client.get("key") == b"value"


def test_even_a_paused_node_ends_when_the_test_run_is_killed(tmp_path):
    script = "import slotwise.testing as t\nwith t.node() as n: n.pause(); print(n.port, flush=True); input()"
    environment = python_environment() | {"TMPDIR": str(tmp_path)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], env=environment, **pipes) as run:
        port = int(run.stdout.readline())
        assert is_listening(port)
        run.kill()
    wait_for(lambda: not is_listening(port))


PLUGIN_TESTS = """
import sys
import pytest

def test_nothing_heavy_is_loaded():
    assert not {"trio", "cluster_admin", "node", "slotwise.testing"} & set(sys.modules)

@pytest.mark.slotwise(config={"databases": 3})
def test_the_marker_reaches_the_node(slotwise_node):
    assert slotwise_node.call("CONFIG", "GET", "databases")[1] == b"3"
"""


def run_pytest(folder, tests):
    (folder / "test_user.py").write_text(tests)
    command = [sys.executable, "-m", "pytest", "-p", "slotwise.pytest_plugin", "--strict-markers"]
    environment = python_environment() | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    return result.stdout + result.stderr


def test_the_plugin_loads_nothing_heavy_until_a_fixture_is_used(tmp_path):
    assert "2 passed" in (output := run_pytest(tmp_path, PLUGIN_TESTS)), output


OWN_MODULES_TEST = """
import node
import sentinel

def test_a_group_starts(slotwise_sentinel_group):
    assert slotwise_sentinel_group.primary.call("SET", "k", "v")
    assert (node.WHOSE, sentinel.WHOSE) == ("mine", "mine")
"""


def test_the_fixtures_work_in_a_project_with_its_own_node_and_sentinel(tmp_path):
    for name in ("node", "sentinel"):
        (tmp_path / f"{name}.py").write_text("WHOSE = 'mine'\n")
    assert "1 passed" in (output := run_pytest(tmp_path, OWN_MODULES_TEST)), output
