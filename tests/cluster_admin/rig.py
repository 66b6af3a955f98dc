"""Real nodes and sentinels, and the `cluster-admin` program to point at them."""

import json
import subprocess
import sys
import threading

import redis
from click.testing import CliRunner

from cluster_admin.main import cli
from tests.support.ports import reserve_ports
from tests.support.servers import python_environment, require_program
from tests.support.waiting import DEADLINE_S, wait_for

KIND = "redis"
PROGRAM = [sys.executable, "-m", "cluster_admin"]


def admin(*arguments, status=0, env=None, stdin=None):
    """Run a command in this process, check its exit status, and return what it printed."""
    result = CliRunner().invoke(cli, list(map(str, arguments)), stdin, env, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return json.loads(result.stdout) if "--json" in arguments else result.output


def spawn_admin(*arguments, **options):
    return subprocess.Popen([*PROGRAM, *map(str, arguments)], env=python_environment(), **options)


def at(server):
    return f"127.0.0.1:{server.port}"


def node_id(server):
    return server.call("CLUSTER MYID").decode()


class Rig:
    """Calling it runs a command against its cluster."""

    def __init__(self, servers):
        self.servers = servers
        self.nodes = []
        self.sentinels = []

    def __call__(self, command, *arguments, **options):
        return admin(command, *self.location, *arguments, **options)

    @property
    def location(self):
        return ["--cluster", ",".join(map(at, self.nodes)), "--sentinels", ",".join(map(at, self.sentinels))]

    def start_nodes(self, count, *arguments, kind=KIND):
        settings = [
            "--cluster-enabled",
            "yes",
            "--cluster-node-timeout",
            5000,
            "--repl-diskless-sync-delay",
            0,
        ]
        return _started([self.servers.prepare(*settings, *arguments, kind=kind) for _ in range(count)])

    def start_sentinels(self, count, kind=KIND):
        command = (
            [sys.executable, "-m", "sentinel"] if kind == "slotwise" else [require_program("redis-sentinel")]
        )
        sentinels = [self.servers.add([*command, "sentinel.conf"], reserve_ports()) for _ in range(count)]
        for sentinel in sentinels:
            (sentinel.folder / "sentinel.conf").write_text(f"bind 127.0.0.1\nport {sentinel.port}\n")
        return _started(sentinels)

    def form(self, shards, *node_arguments, replicas=0, sentinels=0):
        self.nodes = self.start_nodes(shards * (replicas + 1), *node_arguments)
        self.sentinels = self.start_sentinels(sentinels)
        self("create", "--replicas", replicas)
        return self

    def client(self, **options):
        return redis.RedisCluster("127.0.0.1", self.nodes[0].port, socket_timeout=DEADLINE_S, **options)

    def fill(self, count, prefix="key"):
        expected = {f"{prefix}:{number}".encode(): b"%d" % number for number in range(count)}
        with self.client() as client:
            client.mset_nonatomic(expected)
        return expected

    def assert_holds(self, expected):
        with self.client() as client:
            assert client.mget_nonatomic(list(expected)) == list(expected.values())


def _started(servers):
    for server in servers:
        server.start(ready=False)
    for server in servers:
        wait_for(lambda server=server: server.call("PING"), ignoring=OSError)
    return servers


class Writer:
    """Writes new keys and counts in old ones through an unchanged redis-py, and keeps every error."""

    def __init__(self, client):
        self.client = client
        self.acknowledged = {}
        self.errors = []
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._write)

    def __enter__(self):
        self._thread.start()
        wait_for(lambda: self.acknowledged or self.errors)
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()
        self.client.close()

    def _write(self):
        for number in range(1_000_000):
            key, counter = b"new:%d" % number, b"counter:%d" % (number % 500)
            try:
                self.client.set(key, key)
                self.acknowledged[key] = key
                self.client.incr(counter)
                self.acknowledged[counter] = b"%d" % (int(self.acknowledged.get(counter, 0)) + 1)
            except Exception as error:
                self.errors.append(error)
            if self._stop.wait(0.001):
                return
