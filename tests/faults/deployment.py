"""Shards and three sentinels as real processes, ours or Redis's, each on a host of its own."""

import shutil
import sys

from node.wire.slots import SLOT_COUNT
from tests.support import sentinels as watching
from tests.support.clusters import key_in
from tests.support.ports import reserve_ports
from tests.support.resp import Error, RespClient
from tests.support.servers import Server, program, require_program
from tests.support.waiting import wait_for

SENTINEL_COUNT = 3
RECOVERY_DEADLINE_S = 120


class HostedServer(Server):
    """Calls to it are made from its own host, so they work during a partition."""

    def __init__(self, command, folder, port, host):
        super().__init__(command, folder, port)
        self.host = host
        self.address = (host.ip, port)

    def start(self, *arguments, **options):
        with self.host.entered():
            return super().start(*arguments, **options)

    def call(self, *command):
        with self.host.entered(), RespClient(self.port, host=self.host.ip) as client:
            return client(*command)

    def wipe(self):
        """Lose the keys, as with a new data volume. The node keeps its identity and its settings."""
        shutil.rmtree(self.folder / "appendonlydir", ignore_errors=True)
        (self.folder / "dump.rdb").unlink(missing_ok=True)


class Shard:
    def __init__(self, name, nodes):
        self.name = name
        self.nodes = nodes
        self.primary = nodes[0]  # As of the last `Deployment.settle`.

    @property
    def replicas(self):
        return [node for node in self.nodes if node is not self.primary]


class Deployment:
    """With `clustered` the shards form a cluster; otherwise each is a plain primary with one replica."""

    def __init__(self, servers, network, kind, shard_count, *, clustered, down_after_ms=1000, directives=()):
        self.servers, self.network, self.kind = servers, network, kind
        self.clustered, self.down_after_ms = clustered, down_after_ms
        lines = ['save ""', "repl-diskless-sync-delay 0", *directives]
        if clustered:
            lines += ["cluster-enabled yes", f"cluster-node-timeout {down_after_ms + 2000}"]
            lines += ["cluster-allow-replica-migration no"]
        self.shards = [
            Shard(f"shard-{index}", [self._add(program(kind), lines) for _ in range(2)])
            for index in range(shard_count)
        ]
        self.nodes = [node for shard in self.shards for node in shard.nodes]
        # Redis's sentinels cannot watch a cluster, which has only its own election.
        sentinel_count = 0 if clustered and kind == "redis" else SENTINEL_COUNT
        command = (
            [require_program("redis-sentinel")] if kind == "redis" else [sys.executable, "-m", "sentinel"]
        )
        self.sentinels = [self._add(command, []) for _ in range(sentinel_count)]
        self.start(self.nodes + self.sentinels)
        self._form_cluster() if clustered else self._form_pairs()
        self._register()
        self.settle()

    def start(self, stopped):
        for server in stopped:
            server.start(ready=False)
        for server in stopped:
            wait_for(server._answers, f"{server.address} to answer", ignoring=OSError)
            if server in self.sentinels:
                server.call("SENTINEL", "DEBUG", "tilt-trigger", 30_000)

    def settle(self):
        """Wait until each shard has one primary, which its replica and all the sentinels follow."""
        for shard in self.shards:
            what = f"{shard.name} to recover"
            shard.primary = wait_for(lambda: self._sole_primary(shard), what, RECOVERY_DEADLINE_S, OSError)  # noqa: B023
        if self.clustered:
            wait_for(lambda: all(map(_sees_healthy_cluster, self.nodes)), "the cluster", RECOVERY_DEADLINE_S)

    def monitor(self, sentinel, shard):
        timeouts = ("down-after-milliseconds", self.down_after_ms, "failover-timeout", 5 * self.down_after_ms)
        assert sentinel.call("SENTINEL", "MONITOR", shard.name, *shard.primary.address, 2) == "OK"
        assert sentinel.call("SENTINEL", "SET", shard.name, *timeouts) == "OK"

    def key_for(self, index):
        """A key that starts out in the shard with this index."""
        return key_in(self._first_slots(index), prefix="log:")

    def _add(self, command, lines):
        host, port = self.network.add_host(), reserve_ports()
        folder = self.servers.folder / str(port)
        folder.mkdir(parents=True)
        listening = [f"port {port}", f"bind {host.ip}", "protected-mode no"]
        (folder / "server.conf").write_text("\n".join([*listening, *lines, ""]))
        self.servers.started.append(HostedServer([*command, "server.conf"], folder, port, host))
        return self.servers.started[-1]

    def _first_slots(self, index):
        return range(index * SLOT_COUNT // len(self.shards), (index + 1) * SLOT_COUNT // len(self.shards))

    def _form_pairs(self):
        for shard in self.shards:
            assert shard.replicas[0].call("REPLICAOF", *shard.primary.address) == "OK"
            assert shard.replicas[0].call("CONFIG REWRITE") == "OK"

    def _form_cluster(self):
        for index, shard in enumerate(self.shards):
            slots = self._first_slots(index)
            assert shard.primary.call("CLUSTER", "SET-CONFIG-EPOCH", index + 1) == "OK"
            assert shard.primary.call("CLUSTER", "ADDSLOTSRANGE", slots[0], slots[-1]) == "OK"
        for node in self.nodes[1:]:
            assert node.call("CLUSTER", "MEET", *self.nodes[0].address) == "OK"
        for shard in self.shards:
            command = ("CLUSTER", "REPLICATE", shard.primary.call("CLUSTER MYID"))
            wait_for(lambda: shard.replicas[0].call(*command) == "OK", "the nodes to meet")  # noqa: B023

    def _register(self):
        for shard in self.shards:
            wait_for(lambda: shard.primary.info("replication")["connected_slaves"] == "1")  # noqa: B023
            for sentinel in self.sentinels:
                self.monitor(sentinel, shard)

    def _sole_primary(self, shard):
        roles = {node: node.info("replication") for node in shard.nodes}
        primaries = [node for node, info in roles.items() if info["role"] == "master"]
        if len(primaries) != 1:
            return None
        (primary,) = primaries
        is_linked = all(node is primary or info["master_link_status"] == "up" for node, info in roles.items())
        is_known = all(self._knows(sentinel, shard, primary) for sentinel in self.sentinels)
        is_in_sync = roles[primary].get("replication_durability") != "sync" or watching.is_in_sync(
            roles[primary]
        )
        return primary if is_linked and is_known and is_in_sync else None

    def _knows(self, sentinel, shard, primary):
        view, replicas = watching.view_of(sentinel, shard.name), watching.replicas_of(sentinel, shard.name)
        expected = {
            "port": str(primary.port),
            "flags": "master",
            "num-other-sentinels": str(SENTINEL_COUNT - 1),
        }
        states = [(replica["flags"], replica["master-link-status"]) for replica in replicas.values()]
        is_voter = "insync-status" not in view or view.get("insync-is-voter") == "1"
        return expected.items() <= view.items() and states == [("slave", "ok")] and is_voter


def _sees_healthy_cluster(node):
    table, summary = node.call("CLUSTER NODES"), node.call("CLUSTER INFO")
    return not isinstance(table, Error) and b"fail" not in table and b"cluster_state:ok" in summary
