"""Real nodes and sentinels, and the `cluster-admin` program to point at them."""

import json
import os
import re
import signal
import subprocess
import sys
import threading

import redis
from click.testing import CliRunner

from cluster_admin.main import cli
from tests.support import clusters
from tests.support.ports import reserve_ports
from tests.support.sentinels import start_sentinels
from tests.support.servers import python_environment
from tests.support.waiting import DEADLINE_S, wait_for

NODE_TIMEOUT_MS = 10_000  # No test here waits for it, and a stall must not pass for a failure.
PROGRAM = [sys.executable, "-P", "-m", "cluster_admin"]  # From the checkout, it would run uncompiled.


def admin(*arguments, status=0, env=None, stdin=None):
    """Run a command in this process, check its exit status, and return what it printed."""
    result = CliRunner().invoke(cli, list(map(str, arguments)), stdin, env, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return json.loads(result.stdout) if "--json" in arguments else result.output


def spawn_admin(*arguments, **options):
    """With Ctrl-C in force, which a test run that was started in the background would pass on as ignored."""
    return subprocess.Popen(
        [*PROGRAM, *map(str, arguments)],
        env=python_environment(),
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        **options,
    )


def at(server):
    return f"127.0.0.1:{server.port}"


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

    def start_nodes(self, kinds, *arguments):
        return clusters.start_nodes(self.servers, kinds, *arguments, timeout_ms=NODE_TIMEOUT_MS)

    def form(self, shards, *node_arguments, replicas=0, sentinels=0):
        self.nodes = self.start_nodes(shards * (replicas + 1), *node_arguments)
        self.sentinels = start_sentinels(self.servers, ["slotwise"] * sentinels)
        self("create", "--replicas", replicas, "--down-after", NODE_TIMEOUT_MS)
        return self

    def client(self, **options):
        return clusters.cluster_client(self.nodes[0], **options)

    def fill(self, count, prefix="key"):
        expected = {f"{prefix}:{number}".encode(): b"%d" % number for number in range(count)}
        with self.client() as client:
            client.mset_nonatomic(expected)
        return expected

    def assert_holds(self, expected):
        with self.client() as client:
            assert client.mget_nonatomic(list(expected)) == list(expected.values())


class Up:
    """A `cluster-admin up` process: six nodes and then three sentinels on consecutive ports."""

    def __init__(self, folder):
        self.folder = folder / "data"
        self.port = reserve_ports(9)
        self.ports = range(self.port, self.port + 9)
        self.flags = ["--base-port", self.port, "--sentinel-base-port", self.port + 6]
        self._output = folder / "output"
        self.process = None

    def start(self, *flags):
        with self._output.open("w") as output:
            self.process = spawn_admin("up", "--dir", self.folder, *flags, stdout=output, stderr=output)
        wait_for(lambda: "Ctrl-C stops" in self.output() or self.process.poll() is not None, timeout_s=90)
        assert self.process.poll() is None, self.output()

    def output(self):
        return self._output.read_text()

    def kill(self, port):
        os.kill(int(re.search(rf"127\.0\.0\.1:{port} +(\d+)", self.output())[1]), signal.SIGKILL)

    def client(self, port=None, **options):
        return redis.RedisCluster("127.0.0.1", port or self.port, socket_timeout=DEADLINE_S, **options)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.process is not None:
            self.process.terminate()
            self.process.wait()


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
            if self._stop.wait(0.002):
                return
