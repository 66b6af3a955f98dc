"""docker-compose.yml on the engine that DOCKER_HOST names, which must publish on this 127.0.0.1."""

import json
import os
import secrets
import subprocess
import sys
from pathlib import Path

import pytest
import redis

from tests.support.servers import python_environment
from tests.support.waiting import DEADLINE_S, wait_for

ROOT = Path(__file__).parents[2]
KEYS = {b"key:%d" % number: b"%d" % number for number in range(1000)}
SERVICES = [*(f"node{number}" for number in range(1, 7)), *(f"sentinel{number}" for number in range(1, 4))]
PASSWORD = 'a "hard" $pass\\wörd'
SLOW_S = 180

INSIDE_CLIENT = """
import asyncio, os, sys
sys.modules["async_timeout"] = asyncio  # Before Python 3.11.3, redis-py imports it for its async client.
import redis
client = redis.RedisCluster("node1", 6379, password=os.environ["SLOTWISE_PASSWORD"] or None)
assert [client.get(f"key:{number}") for number in range(1000)] == [b"%d" % number for number in range(1000)]
client.set("inside", "written")
print(*sorted(node.name for node in client.get_nodes()))
"""

pytestmark = [
    pytest.mark.timeout(1800),
    pytest.mark.skipif(
        not os.environ.get("DOCKER_HOST"), reason="needs a Docker engine named in DOCKER_HOST"
    ),
]


class Project:
    def __init__(self, **variables):
        ambient = {
            name: value
            for name, value in python_environment().items()
            if not name.startswith(("SLOTWISE_", "COMPOSE_")) or name == "SLOTWISE_COMPILE"
        }
        self.environment = ambient | {
            "COMPOSE_PROJECT_NAME": f"slotwise-test-{secrets.token_hex(4)}",
            **variables,
        }
        self.password = variables.get("SLOTWISE_PASSWORD")

    def run(self, *command, check=True):
        result = subprocess.run(
            command, cwd=ROOT, env=self.environment, stdin=subprocess.DEVNULL, capture_output=True, text=True
        )
        assert not check or result.returncode == 0, (
            f"{command}:\n{result.stdout[-4000:]}\n{result.stderr[-4000:]}"
        )
        return result.stdout

    def compose(self, *arguments):
        return self.run("docker", "compose", *arguments)

    def admin(self, *arguments, check=True):
        return self.run(sys.executable, "-m", "cluster_admin", *arguments, check=check)

    def containers(self):
        return json.loads(self.run("docker", "inspect", *self.compose("ps", "-q").split()))

    def addresses(self):
        networks = {
            each["Config"]["Hostname"]: each["NetworkSettings"]["Networks"] for each in self.containers()
        }
        return {name: network["IPAddress"] for name in networks for network in networks[name].values()}

    def wait_until_healthy(self):
        wait_for(
            lambda: {each["State"]["Health"]["Status"] for each in self.containers()} == {"healthy"},
            timeout_s=SLOW_S,
        )
        wait_for(lambda: json.loads(self.admin("check", "--json", check=False))["ok"], timeout_s=SLOW_S)

    def server(self, port):
        return redis.Redis("127.0.0.1", port, password=self.password, socket_timeout=DEADLINE_S)

    def cluster(self, port=7002):
        return redis.RedisCluster("127.0.0.1", port, password=self.password, socket_timeout=DEADLINE_S)

    def run_redis_py_inside(self):
        # The image has no redis-py, so the container borrows ours.
        mount = f"{Path(redis.__file__).parent}:/borrowed/redis:ro"
        options = ["--rm", "-T", "-v", mount, "-e", "PYTHONPATH=/borrowed", "--entrypoint", "python"]
        return self.compose("run", *options, "cluster-admin", "-c", INSIDE_CLIENT).splitlines()[-1].split()


@pytest.fixture
def project(request):
    project = Project(**getattr(request, "param", {}))
    try:
        # Left to `run`, docker-compose 1 would build this image without the cache and compile again.
        project.compose("build", "cluster-admin")
        project.compose("up", "-d")
        yield project
    finally:
        print(project.run("docker", "compose", "logs", "--no-color", "--tail", "40", check=False))
        # The tags go and the layers stay, so that the next run builds from the cache.
        project.compose("down", "--volumes")
        name = project.environment["COMPOSE_PROJECT_NAME"]
        images = project.run("docker", "images", "--format", "{{.Repository}}", f"{name}*").split()
        project.run("docker", "rmi", "--no-prune", *images, check=False)


def test_the_cluster_serves_both_sides_fails_over_and_comes_back_on_other_addresses(project):
    project.admin("create", "--replicas", "1")
    with project.cluster() as client:
        for key, value in KEYS.items():
            client.set(key, value)
        assert sorted(node.name for node in client.get_nodes()) == [
            f"127.0.0.1:{port}" for port in range(7001, 7007)
        ]
    assert project.run_redis_py_inside() == [f"node{number}:6379" for number in range(1, 7)]
    project.wait_until_healthy()
    for container in project.containers():
        assert container["Config"]["User"] == "10001"
        assert {
            port["HostIp"] for ports in container["HostConfig"]["PortBindings"].values() for port in ports
        } == {"127.0.0.1"}

    # Out of the way, so that only a sentinel can have promoted the replica.
    project.admin("call", "CONFIG", "SET", "cluster-node-timeout", "600000")
    project.compose("kill", "node1")
    sentinels = redis.Sentinel([("127.0.0.1", port) for port in range(26379, 26382)])
    wait_for(lambda: sentinels.discover_master("shard-1") == ("127.0.0.1", 7004), ignoring=redis.RedisError)
    wait_for(lambda: project.server(7004).set("bar", "after the kill"), ignoring=redis.RedisError)

    before = project.addresses()
    project.compose("down")
    for service in SERVICES[::-1][:4]:  # The sentinels and the last node take the first nodes' addresses.
        project.compose("up", "-d", service)
    project.compose("up", "-d")
    project.wait_until_healthy()
    assert sum(project.addresses()[name] != address for name, address in before.items()) >= 3
    with project.cluster() as client:
        assert client.mget_nonatomic([*KEYS, "bar", "inside"]) == [
            *KEYS.values(),
            b"after the kill",
            b"written",
        ]
    assert project.server(7001).role()[0] == b"slave"


@pytest.mark.parametrize(
    "project",
    [{"SLOTWISE_PASSWORD": PASSWORD, "SLOTWISE_DURABILITY": "sync"}],
    ids=["password-sync"],
    indirect=True,
)
def test_a_password_and_sync_durability_come_from_the_environment_and_create_runs_inside(project):
    project.compose("run", "--rm", "-T", "cluster-admin", "create", "--replicas", "1", "--wait")
    project.wait_until_healthy()
    for port in (7001, 26379):
        with pytest.raises(redis.AuthenticationError):
            redis.Redis("127.0.0.1", port).ping()
    assert project.server(7001).config_get("replication-durability") == {"replication-durability": "sync"}
    with project.cluster() as client:
        client.mset_nonatomic(KEYS)
    del project.environment["SLOTWISE_DURABILITY"]
    project.compose("up", "-d")
    project.wait_until_healthy()
    assert project.server(7001).config_get("replication-durability") == {"replication-durability": "sync"}
    project.admin("reshard", "--to", "127.0.0.1:7002", "--slots", "0-999")
    assert len(project.run_redis_py_inside()) == 6
