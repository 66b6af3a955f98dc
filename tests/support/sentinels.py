"""Real sentinels, ours and Redis's, and the replicated groups that they watch."""

import sys
from dataclasses import dataclass

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from tests.support.ports import reserve_ports
from tests.support.servers import require_program
from tests.support.waiting import wait_for

NAME = "main"
DOWN_AFTER_MS = 120_000  # No stall may pass for a failure. Tests that cause one use tests.faults.detection.
# A busy test machine can stall a process for long enough to start TILT, which would last 30 s.
CALM_TIMING = ("tilt-trigger", 30_000, "publish-period", 500)


def prepare_sentinel(servers, config="", kind="slotwise", command=None):
    """A sentinel that the test starts, with `config` in its sentinel.conf."""
    if command is None:
        ours = [sys.executable, "-m", "sentinel"]
        command = ours if kind == "slotwise" else [require_program("redis-sentinel")]
    sentinel = servers.add([*command, "sentinel.conf"], reserve_ports())
    (sentinel.folder / "sentinel.conf").write_text(f"port {sentinel.port}\nbind 127.0.0.1\n{config}\n")
    return sentinel


def start_sentinels(servers, kinds=("slotwise",) * 3, config="", command=None):
    sentinels = [prepare_sentinel(servers, config, kind, command).start(ready=False) for kind in kinds]
    for sentinel in sentinels:
        wait_for(sentinel._answers, "a sentinel to answer", ignoring=OSError)
        sentinel.call("SENTINEL", "DEBUG", *CALM_TIMING)
    return sentinels


def as_dict(flat):
    return {name.decode(): value.decode() for name, value in zip(flat[::2], flat[1::2], strict=True)}


def view_of(sentinel, name=NAME):
    return as_dict(sentinel.call("SENTINEL", "MASTER", name))


def replicas_of(sentinel, name=NAME):
    return {int(entry["port"]): entry for entry in map(as_dict, sentinel.call("SENTINEL", "REPLICAS", name))}


def primary_port(sentinel, name=NAME):
    return int(sentinel.call("SENTINEL", "GET-MASTER-ADDR-BY-NAME", name)[1])


def watch(sentinels, primary, replica_count, name=NAME, host="127.0.0.1", settings=()):
    """Have the sentinels watch a primary, and wait until they know each other and its replicas."""
    timeouts = ("down-after-milliseconds", DOWN_AFTER_MS, "failover-timeout", 5000)
    for sentinel in sentinels:
        assert sentinel.call("SENTINEL", "MONITOR", name, host, primary.port, len(sentinels) // 2 + 1) == "OK"
        assert sentinel.call("SENTINEL", "SET", name, *timeouts, *settings) == "OK"

    def knows_everyone(sentinel):
        linked = [
            entry for entry in replicas_of(sentinel, name).values() if entry["master-link-status"] == "ok"
        ]
        peer_count = int(view_of(sentinel, name)["num-other-sentinels"])
        return len(linked) == replica_count and peer_count == len(sentinels) - 1

    wait_for(lambda: all(map(knows_everyone, sentinels)), "the sentinels to discover the group")


def is_in_sync(info, replica_count=1):
    """Whether a primary's replicas are members and three sentinels voters, so that any one may fail."""
    wanted = {"insync_state": "leading", "insync_replicas": str(replica_count), "insync_voters": "3"}
    return wanted.items() <= info.items()


def wait_until_in_sync(primary, replica_count=1):
    wait_for(lambda: is_in_sync(primary.info("replication"), replica_count), "a whole in-sync set")


def follows(replica, primary):
    try:
        info = replica.info("replication")
    except ConnectionError:  # A sentinel drops a node's clients when it changes the node's role.
        return False
    return info.get("master_port") == str(primary.port) and info["master_link_status"] == "up"


def wait_for_primary(sentinels, candidates, name=NAME):
    """Wait until all the sentinels name the same one of the candidates, and return it."""

    def agreed():
        ports = {primary_port(sentinel, name) for sentinel in sentinels}
        return next((node for node in candidates if ports == {node.port}), None)

    return wait_for(agreed, "the sentinels to agree on a new primary")


def start_replicated(servers, kind="slotwise", replica_count=1, arguments=()):
    """A primary followed by its replicas, all in sync."""
    arguments = ("--repl-diskless-sync-delay", 0, *arguments)
    primary = servers.start(*arguments, kind=kind)
    following = ("--replicaof", "127.0.0.1", primary.port)
    replicas = [servers.start(*arguments, *following, kind=kind) for _ in range(replica_count)]
    wait_for(lambda: all(follows(replica, primary) for replica in replicas), "the replicas to sync")
    return [primary, *replicas]


@dataclass
class WatchedGroup:
    primary: object
    replicas: list
    sentinels: list

    def client(self):
        """An unchanged redis-py client that finds the primary through the sentinels."""
        options = {"socket_timeout": 10, "retry": Retry(NoBackoff(), 0)}
        addresses = [("127.0.0.1", sentinel.port) for sentinel in self.sentinels]
        return redis.Sentinel(addresses, sentinel_kwargs=options).master_for(NAME, **options)

    def fill(self, count=100):
        """Write keys, and wait until every replica has them."""
        with self.primary.client() as client:
            client.mset({f"key:{index}": index for index in range(count)})
        wait_for(lambda: all(replica.call("DBSIZE") >= count for replica in self.replicas))

    def wait_for_failover(self):
        return wait_for_primary(self.sentinels, self.replicas)


def start_group(servers, kind="slotwise", replica_count=1, sentinel_kinds=("slotwise",) * 3, arguments=()):
    sentinels = start_sentinels(servers, sentinel_kinds)
    primary, *replicas = start_replicated(servers, kind, replica_count, arguments)
    watch(sentinels, primary, replica_count)
    return WatchedGroup(primary, replicas, sentinels)
