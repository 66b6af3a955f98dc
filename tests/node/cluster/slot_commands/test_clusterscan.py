"""CLUSTERSCAN: its cursors beside Valkey's, and that it misses no key while slots and roles change."""

import pytest

from node.cluster.scan_cursors import tag_of
from slotwise_kit.cluster.slots import SLOT_COUNT, key_slot
from tests.support.clusters import is_primary, node_id, wait_until_settled, write_replicated
from tests.support.moves import await_state, begin_move, hold_moves, move_slots
from tests.support.resp import Error
from tests.support.waiting import wait_for

IN_SLOT_0 = {b"{06S}%d" % number for number in range(600)}
ELSEWHERE = {b"{%b}" % tag_of(slot) for slot in (1, 2, 9000)}


class Scan:
    """A client that follows redirections."""

    def __init__(self, nodes, first, *options):
        self.clients = {node.port: node.connect() for node in nodes}
        self.home = self.clients[first.port]
        self.options = options
        self.cursor = b"0"
        self.keys = []

    def step(self):
        client = self.home
        for _ in range(5):
            reply = client("CLUSTERSCAN", self.cursor, "COUNT", 50, *self.options)
            if not isinstance(reply, Error):
                self.cursor = reply[0]
                self.keys += reply[1]
                return
            client = self.clients[int(reply.message.rpartition(":")[2])]
            if reply.message.startswith("ASK"):
                client("ASKING")
        raise AssertionError(reply)

    def begin(self):
        while len(self.keys) < 200:
            self.step()
        return self

    def finish(self):
        for _ in range(100):
            self.step()
            if self.cursor == b"0":
                return self.keys
        raise AssertionError("the scan does not end")


@pytest.fixture
def keys(nodes):
    write_replicated(nodes.primary, "MSET", *(word for key in IN_SLOT_0 for word in (key, 1)))
    for key in ELSEWHERE:
        write_replicated(nodes.primary, "SADD", key, 1)
    assert nodes.other.call("SET {6ZJ} 1") == "OK"
    return IN_SLOT_0 | ELSEWHERE | {b"{6ZJ}"}


def test_every_slot_has_a_tag():
    assert all(key_slot(b"{%b}" % tag_of(slot)) == slot for slot in range(0, SLOT_COUNT, 13))


def test_replies_are_valkeys(primaries):
    requests = [
        *("0", "0 SLOT 9000", "0 SLOT", "0 SLOT x", "0 SLOT 1 SLOT 1", "0 COUNT 0", "0 TYPE x", "0 NO SUCH"),
        *(f"0 MATCH {each}" for each in ("foo", "a*{b}", "{}{b}", "'\\{b}'", "{b", "a{b}*", "{a?}", "{b}[")),
        *("00", "0-{b}", "0-{b}-", "0-{b}--1", "0-{b}-0-0", f"0-{{b}}-{2**64}", "x-{b}-77", "0-{06S}-0"),
        *("0-{b}-0 SLOT 1", "0-{b}-0 SLOT 3300", "0-{b}-0 MATCH {06S}*", "0-{06S}-0 MATCH {b}*"),
        *("0 SLOT 0 MATCH {b}*", "0-{06S}-0 TYPE SET", "0-{06S}-0 MATCH *s"),
    ]
    for node in primaries:
        assert (node.call("SET {06S}s 1"), node.call("SADD {b}t 1")) == ("OK", 1)
    ours, valkeys = ({each: node.call(f"CLUSTERSCAN {each}") for each in requests} for node in primaries)
    assert ours == valkeys


def test_a_quiet_cluster_gives_each_key_once(nodes, keys):
    assert sorted(Scan(nodes, nodes.primary).finish()) == sorted(keys)
    assert set(Scan(nodes, nodes.other, "SLOT", 0).finish()) == IN_SLOT_0


def test_a_cursor_is_not_tracked_as_a_key(nodes):
    client = nodes.primary.connect(protocol=3)
    assert client("CLIENT TRACKING on") == "OK"
    client("CLUSTERSCAN 0-{06S}-0")
    assert nodes.primary.info("stats")["tracking_total_keys"] == "0"


def test_no_key_is_missed_when_its_slot_moves_in_mid_scan(nodes, keys):
    scan = Scan(nodes, nodes.primary).begin()
    move_slots(nodes.primary, nodes.other, 0)
    wait_until_settled(nodes)
    assert set(scan.finish()) == keys


def test_a_walk_stops_before_a_sealed_slot(nodes, keys):
    hold_moves(nodes.other, "FAILOVER")
    name = begin_move(nodes.primary, nodes.other, 2)
    await_state(nodes.primary, name, "failover-granted")
    reply = nodes.primary.call("CLUSTERSCAN 0-{Qi}-0")
    assert nodes.primary.call("CLUSTER CANCELSLOTMIGRATIONS") == "OK"
    await_state(nodes.other, name)
    assert reply == [b"0-{5L5}-0", [b"{Qi}"]]


@pytest.mark.parametrize("first", ["primary", "replica"])
def test_no_key_is_missed_in_a_slot_that_moves_key_by_key(nodes, keys, first):
    source, _, target = nodes
    scan = Scan(nodes, getattr(nodes, first))
    scan.home("READONLY")
    unseen = list(IN_SLOT_0 - set(scan.begin().keys))
    assert target.call("CLUSTER", "SETSLOT", 0, "IMPORTING", node_id(source)) == "OK"
    assert source.call("CLUSTER", "SETSLOT", 0, "MIGRATING", node_id(target)) == "OK"
    write_replicated(source, "MIGRATE", "127.0.0.1", target.port, "", 0, 30_000, "KEYS", *unseen[:200])
    found = set(scan.finish())
    assert target.call("CLUSTER FLUSHSLOT 0") == "OK"
    assert [node.call("CLUSTER SETSLOT 0 STABLE") for node in (source, target)] == ["OK"] * 2
    assert found == keys


def test_no_key_is_missed_across_a_failover(nodes, keys):
    def promote(node):
        assert node.call("CLUSTER FAILOVER") == "OK"
        wait_for(lambda: is_primary(node), "the failover")
        wait_until_settled(nodes)

    scan = Scan(nodes, nodes.primary).begin()
    promote(nodes.replica)
    found = set(scan.finish())
    promote(nodes.primary)
    assert found == keys
