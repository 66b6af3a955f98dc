"""Shards and three sentinels as real processes, ours or Redis's, each on a host of its own."""

import os
import shutil
import socket
import subprocess
import sys

from slotwise_kit.cluster.slots import SLOT_COUNT
from tests.faults.wholeness import first_flaw
from tests.support.clusters import key_in
from tests.support.ports import reserve_ports
from tests.support.resp import RespClient
from tests.support.sentinels import follows
from tests.support.servers import Server, program, python_environment, require_program
from tests.support.waiting import DEADLINE_S, wait_for

SENTINEL_COUNT = 3
RECOVERY_DEADLINE_S = 120
WITHOUT_TILT = ("tilt-trigger", 30_000)


class TimedClient(RespClient):
    """Gives up after `patience_s`, also when connecting to a host that has been cut off."""

    def __init__(self, address, patience_s):
        self.sock = socket.create_connection(address, timeout=patience_s)
        self.sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._file = self.sock.makefile("rb")


def installed_environment():
    """Lets a program in a bin folder import its own install, and nothing of this checkout."""
    return {name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "SLOTWISE"))}


class HostedServer(Server):
    """Calls to it are made from its own host, so they work during a partition."""

    def __init__(self, name, command, folder, port, host):
        super().__init__(command, folder, port)
        self.name, self.host = name, host
        self.address = (host.ip, port)
        self.endpoint = f"{host.ip}:{port}"
        self.log_path = folder.with_suffix(".log")  # Not on the disk that may fail.
        self.bin_folder = None
        self.patience_s = DEADLINE_S

    def __repr__(self):
        return self.name

    def start(self, *, ready=True):
        command, environment = self.command, python_environment()
        if self.bin_folder:
            command, environment = [self.bin_folder / self.program_name], installed_environment()
        with self.host.entered(), self.log_path.open("ab") as log:
            self.process = subprocess.Popen(
                [*command, "server.conf"],
                cwd=self.folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        if ready:
            wait_for(self._answers, f"{self} to answer", ignoring=OSError)
        return self

    @property
    def is_sentinel(self):
        return self.name.startswith("sentinel")

    @property
    def program_name(self):
        return "slotwise-sentinel" if self.is_sentinel else "slotwise-server"

    def dial(self):
        with self.host.entered():
            return TimedClient(self.address, self.patience_s)

    def call(self, *command):
        with self.dial() as client:
            return client(*command)

    def wipe(self):
        """Lose the keys, as with a new data volume. The node keeps its identity and its settings."""
        shutil.rmtree(self.folder / "appendonlydir", ignore_errors=True)
        (self.folder / "dump.rdb").unlink(missing_ok=True)


class Shard:
    """The nodes that it was formed with."""

    def __init__(self, name, nodes):
        self.name = name
        self.nodes = nodes
        self.primary = nodes[0]  # As of the last `Deployment.settle`.

    @property
    def replicas(self):
        return [node for node in self.nodes if node is not self.primary]


class Deployment:
    """With `clustered` the shards form a cluster; otherwise each is a plain primary with its replicas.

    Each shard has one replica, but the last has `last_replicas`. Our programs come from `bin_folder`, or
    else from this checkout. With `disks`, each node gets one.
    """

    def __init__(
        self,
        servers,
        network,
        kind,
        shard_count,
        *,
        clustered,
        down_after_ms=1000,
        directives=(),
        last_replicas=1,
        bin_folder=None,
        disks=None,
        sentinel_timing=WITHOUT_TILT,
    ):
        self.servers, self.network, self.kind = servers, network, kind
        self.clustered, self.down_after_ms = clustered, down_after_ms
        self._bin_folder, self._disks, self._sentinel_timing = bin_folder, disks, sentinel_timing
        self._lines = ['save ""', "repl-diskless-sync-delay 0", *directives]
        if clustered:
            self._lines += ["cluster-enabled yes", f"cluster-node-timeout {down_after_ms + 2000}"]
            self._lines += ["cluster-allow-replica-migration no"]
        self.nodes = []
        sizes = [2] * (shard_count - 1) + [1 + last_replicas]
        self.shards = [
            Shard(f"shard-{number}", [self.add_node() for _ in range(size)])
            for number, size in enumerate(sizes, 1)
        ]
        # Redis's sentinels cannot watch a cluster, which has only its own election.
        sentinel_count = 0 if clustered and kind == "redis" else SENTINEL_COUNT
        command = (
            [require_program("redis-sentinel")] if kind == "redis" else [sys.executable, "-m", "sentinel"]
        )
        self.sentinels = [self._add(f"sentinel-{n + 1}", command, [], None) for n in range(sentinel_count)]
        self.start(self.nodes + self.sentinels)
        self._form_cluster() if clustered else self._form_groups()
        self._register()
        self.settle()

    def add_node(self):
        """One that is not started, and belongs to no shard."""
        name = f"node-{len(self.nodes) + 1}"
        self.nodes.append(self._add(name, program(self.kind), self._lines, self._disks))
        return self.nodes[-1]

    def start(self, stopped):
        for server in stopped:
            server.start(ready=False)
        for server in stopped:
            wait_for(server._answers, f"{server} to answer", ignoring=OSError)
            if server.is_sentinel:
                timing = ("SENTINEL", "DEBUG", *self._sentinel_timing)
                wait_for(lambda: server.call(*timing), ignoring=OSError)  # noqa: B023

    def settle(self):
        """Wait until each shard has one primary, which its replicas and all the sentinels follow."""

        def is_whole():
            assert not (flaw := first_flaw(self)), flaw
            for shard in self.shards:
                shard.primary = next(node for node in shard.nodes if node.call("ROLE")[0] == b"master")
            return True

        wait_for(is_whole, "recovery", RECOVERY_DEADLINE_S, (OSError, AssertionError, StopIteration))

    def monitor(self, sentinel, name, address):
        timeouts = ("down-after-milliseconds", self.down_after_ms, "failover-timeout", 5 * self.down_after_ms)
        sentinel.call("SENTINEL", "MONITOR", name, *address, 2)  # Refused if it is watched already.
        return sentinel.call("SENTINEL", "SET", name, *timeouts) == "OK"

    def key_for(self, index, prefix="log:"):
        """A key that starts out in the shard with this index."""
        return key_in(self._first_slots(index), prefix=prefix)

    def _add(self, name, command, lines, disks):
        host, port = self.network.add_host(), reserve_ports()
        folder = self.servers.folder / f"{name}-{port}"
        folder.mkdir(parents=True)
        if disks:
            disks.mount(folder)
        listening = [f"port {port}", f"bind {host.ip}", "protected-mode no"]
        (folder / "server.conf").write_text("\n".join([*listening, *lines, ""]))
        server = HostedServer(name, command, folder, port, host)
        server.bin_folder = self._bin_folder
        self.servers.started.append(server)
        return server

    def _first_slots(self, index):
        return range(index * SLOT_COUNT // len(self.shards), (index + 1) * SLOT_COUNT // len(self.shards))

    def _form_groups(self):
        for shard in self.shards:
            for replica in shard.replicas:
                assert replica.call("REPLICAOF", *shard.primary.address) == "OK"
                assert replica.call("CONFIG REWRITE") == "OK"

    def _form_cluster(self):
        for index, shard in enumerate(self.shards):
            slots = self._first_slots(index)
            assert shard.primary.call("CLUSTER", "SET-CONFIG-EPOCH", index + 1) == "OK"
            assert shard.primary.call("CLUSTER", "ADDSLOTSRANGE", slots[0], slots[-1]) == "OK"
        for node in self.nodes[1:]:
            assert node.call("CLUSTER", "MEET", *self.nodes[0].address) == "OK"
        for shard in self.shards:
            command = ("CLUSTER", "REPLICATE", shard.primary.call("CLUSTER MYID"))
            for replica in shard.replicas:
                wait_for(lambda: replica.call(*command) == "OK", "the nodes to meet")  # noqa: B023

    def _register(self):
        for shard in self.shards:
            for replica in shard.replicas:  # A sentinel that came sooner would see the link only 10 s later.
                wait_for(lambda: follows(replica, shard.primary))  # noqa: B023
            for sentinel in self.sentinels:
                assert self.monitor(sentinel, shard.name, shard.primary.address)
