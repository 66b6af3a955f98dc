"""Two shards of real nodes, between which one slot goes back and forth while things fail."""

from typing import NamedTuple

from slotwise_kit.cluster.slots import key_slot
from tests.support.clusters import (
    form,
    is_primary,
    key_in,
    node_id,
    rows,
    share,
    start_nodes,
    wait_until_settled,
)
from tests.support.moves import ENDED, await_state, begin_move, has_stopped, hold_moves, moves_of, stop_at
from tests.support.sentinels import follows
from tests.support.servers import Server
from tests.support.waiting import wait_for

TAG = "{" + key_in(share(0, 2)) + "}"
SLOT = key_slot(TAG.encode())
KEYS = [f"{TAG}{name}" for name in ("text", "volatile", "list")]
STAYING = [key_in(range(SLOT + 1, share(0, 2)[-1]), "staying"), key_in(share(1, 2), "staying")]


class Roles(NamedTuple):
    source: Server
    target: Server
    source_replica: Server | None
    target_replica: Server | None


class TwoShards:
    """The source is whichever has the slot now. Each shard also has a key that stays."""

    def __init__(self, servers, count, *arguments, **options):
        self.nodes = form(start_nodes(servers, count, *arguments, **options), shards=2)
        self._digests = None

    def fill(self):
        for node, key in zip(self.nodes, STAYING, strict=False):
            assert node.call("SET", key, "v") == "OK"
        self.write(self.nodes[0])
        return self

    def write(self, source):
        """Change every key of the slot. From now on, no older value may show."""
        with source.connect() as client:
            client("APPEND", KEYS[0], "more")
            client("SET", KEYS[1], client("RPUSH", KEYS[2], *range(20)), "EX", 10**9)
        self._digests = source.call("DEBUG", "DIGEST-VALUE", *KEYS)

    def roles(self):
        primaries = sorted(filter(is_primary, self.nodes), key=lambda node: not _has_slot(node, node))
        replicas = [next((each for each in self.nodes if follows(each, node)), None) for node in primaries]
        return Roles(*primaries, *replicas)

    def hold_move(self):
        """Begin a move, and hold it once the target has the keys."""
        source, target, *_ = self.roles()
        hold_moves(source, "PAUSE")
        name = begin_move(source, target, SLOT)
        await_state(target, name, "waiting-for-paused")
        return name

    def move_until(self, node, step, when="AFTER"):
        """Begin a move, and wait until that node has stopped at that step."""
        source, target, *_ = self.roles()
        order = ("CLUSTER", "MIGRATESLOTS", "SLOTSRANGE", SLOT, SLOT, "NODE", node_id(target))
        stop_at(node, step, when)
        source.connect().send(*order)
        wait_for(lambda: has_stopped(node), f"the node to reach {step}")

    def finish_move(self, name, source, state="success"):
        hold_moves(source, "PAUSE", False)
        ended = await_state(source, name)
        assert ended["state"] == state, ended
        return self.await_whole()

    def await_whole(self):
        """Wait until one shard has all the slot's keys and the other none. Returns the owner."""

        def owner():
            assert all(move["state"] in ENDED for node in self.nodes for move in moves_of(node))
            wait_until_settled(self.nodes)
            source, _, replica, _ = self.roles()
            for node in self.nodes:
                has_keys = node in (source, replica)
                assert _has_slot(node, source) and node.info("cluster")["cluster_hidden_keys"] == "0"
                assert node.call("DBSIZE") == 1 + has_keys * len(KEYS), f"the keys on port {node.port}"
                assert not has_keys or node.call("DEBUG", "DIGEST-VALUE", *KEYS) == self._digests
                assert b"[" not in node.call("CLUSTER NODES")
            assert source.call("EXISTS", *KEYS) == len(KEYS)
            return source

        return wait_for(owner, "the slot to be whole", ignoring=(AssertionError, OSError, TypeError))


def _has_slot(viewer, node):
    ranges = [word.split("-") for word in rows(viewer)[node_id(node)].slots if not word.startswith("[")]
    return any(int(ends[0]) <= SLOT <= int(ends[-1]) for ends in ranges)
