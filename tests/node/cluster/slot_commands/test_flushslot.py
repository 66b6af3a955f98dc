"""CLUSTER FLUSHSLOT: its effects beside Valkey's, large slots, and slots that are moving."""

import pytest

from tests.support.clusters import node_id, write_replicated
from tests.support.moves import await_state, begin_move, hold_moves
from tests.support.resp import Error, pack
from tests.support.waiting import DEADLINE_S, is_waiting, wait_for

LARGE = 3000  # More keys than go at once.


def fill(node, count):
    write_replicated(node, "MSET", *(word for number in range(count) for word in (f"{{06S}}{number}", 1)))
    write_replicated(node, "SET {Qi}staying 1")


def count_in(node):
    return node.call("CLUSTER COUNTKEYSINSLOT 0")


def moved_to(node):
    return Error(f"MOVED 0 127.0.0.1:{node.port}")


def test_replies_are_valkeys(clusters, primaries):
    requests = ["x", "-1", "16384", "0 LATER", "0 SYNC x", "0", "0 async", "0 SYNC", "16383"]
    ours, valkeys = (
        [node.call(f"CLUSTER FLUSHSLOT {each}") for each in requests for node in nodes[:2]]
        for nodes in clusters
    )
    assert ours == valkeys


def test_listeners_and_watchers_are_told_as_by_valkey(primaries):
    def effects(node):
        node.call("SET {06S}a 1")
        subscriber, tracker, watcher = node.connect(), node.connect(protocol=3), node.connect()
        node.call("CONFIG SET notify-keyspace-events KEA")
        subscriber("PSUBSCRIBE *")
        tracker("CLIENT TRACKING on")
        tracker("GET {06S}a")
        watcher("WATCH {06S}a")
        assert node.call("CLUSTER FLUSHSLOT 0") == "OK"
        node.call("CONFIG", "SET", "notify-keyspace-events", "")
        return [subscriber.read(), subscriber.read(), tracker.read(), watcher("MULTI"), watcher("EXEC")]

    assert effects(primaries[0]) == effects(primaries[1])


@pytest.mark.parametrize(("count", "is_queued"), [(10, False), (LARGE, False), (LARGE, True)])
def test_replicas_and_the_aof_get_plain_unlinks(nodes, count, is_queued):
    primary, replica, _ = nodes
    fill(primary, count)
    client = primary.connect()
    if is_queued:
        assert [client(each) for each in ("MULTI", "CLUSTER FLUSHSLOT 0", "EXEC")][-1] == ["OK"]
    else:
        assert client("CLUSTER FLUSHSLOT 0") == "OK"
    assert client("WAIT", 1, DEADLINE_S * 1000) == 1
    assert primary.call("KEYS *") == replica.call("KEYS *") == [b"{Qi}staying"]
    assert "cmdstat_cluster|flushslot" not in replica.info("commandstats")
    assert not any(b"FLUSHSLOT" in path.read_bytes() for path in primary.folder.glob("appendonlydir/*.aof"))


def start_together(node, *pipelines):
    """Each begins with a write, and they run in this order in one turn. Returns their clients."""
    clients = []
    assert node.call("CLIENT PAUSE 600000 WRITE") == "OK"
    for requests in pipelines:
        clients.append(node.connect())
        clients[-1].sock.sendall(b"".join(map(pack, requests)))
        wait_for(lambda: node.info("clients")["blocked_clients"] == str(len(clients)), "the pause to hold it")
    assert node.call("CLIENT UNPAUSE") == "OK"
    return clients


def test_a_large_slot_is_seen_whole_or_empty_while_others_are_served(nodes):
    fill(nodes.primary, 5 * LARGE)
    elsewhere = ["INCR {Qi}staying", "CLUSTER COUNTKEYSINSLOT 0"]
    flusher, other, writer = start_together(
        nodes.primary, ["CLUSTER FLUSHSLOT 0"], elsewhere, ["INCR {06S}7"]
    )
    flusher.close()
    assert other.read() == 2
    assert other.read() > 0
    assert writer.read() == 1
    assert count_in(nodes.primary) == 1


def test_a_flush_stands_still_during_a_pause_and_is_never_acknowledged_half_done(nodes):
    primary = nodes.primary
    fill(primary, 5 * LARGE)
    flusher, pauser = start_together(primary, ["CLUSTER FLUSHSLOT 0"], ["DEL x", "CLIENT PAUSE 600000 WRITE"])
    assert (pauser.read(), pauser.read()) == (0, "OK")
    left = count_in(primary)
    stood_still = is_waiting(flusher) and count_in(primary) == left > 0
    primary.call("CONFIG SET min-replicas-to-write 2")
    primary.call("CLIENT UNPAUSE")
    reply = flusher.read()
    primary.call("CONFIG SET min-replicas-to-write 0")
    assert stood_still
    assert reply.message.startswith("NOREPLICAS")


def test_a_flush_travels_with_its_moving_slot(nodes):
    source, _, target = nodes
    fill(source, LARGE)
    hold_moves(source, "PAUSE")
    name = begin_move(source, target, 0)
    await_state(target, name, "waiting-for-paused")
    assert target.call("CLUSTER FLUSHSLOT 0") == moved_to(source)
    assert count_in(target) == LARGE
    assert (source.call("CLUSTER FLUSHSLOT 0"), source.call("SET {06S}new 1")) == ("OK", "OK")
    hold_moves(source, "PAUSE", False)
    assert await_state(source, name)["state"] == "success"
    assert target.call("KEYS *") == [b"{06S}new"]
    assert source.call("CLUSTER FLUSHSLOT 0") == moved_to(target)


def test_the_flush_of_a_sealed_slot_waits_and_is_sent_on(nodes):
    source, _, target = nodes
    fill(source, 10)
    hold_moves(target, "FAILOVER")
    await_state(source, begin_move(source, target, 0), "failover-granted")
    client = source.connect()
    client.send("CLUSTER FLUSHSLOT 0")
    assert source.call("CLUSTER FLUSHSLOT 1") == "OK"
    assert is_waiting(client)
    hold_moves(target, "FAILOVER", False)
    assert client.read() == moved_to(target)
    assert count_in(target) == 10


def test_a_flush_may_not_uncover_the_copies_of_an_interrupted_migrate(nodes):
    source, _, target = nodes
    fill(source, 1)
    assert target.call("CLUSTER", "SETSLOT", 0, "IMPORTING", node_id(source)) == "OK"
    assert source.call("CLUSTER", "SETSLOT", 0, "MIGRATING", node_id(target)) == "OK"
    migrate = ("MIGRATE", "127.0.0.1", target.port, "{06S}0", 0, 30_000)
    assert source.call(*migrate, "COPY") == "OK"
    refused = source.call("CLUSTER FLUSHSLOT 0")
    assert source.call(*migrate, "REPLACE") == "OK"
    for request in ("CLUSTER FLUSHSLOT 0", "CLUSTER SETSLOT 0 STABLE"):
        assert [node.call(request) for node in (source, target)] == ["OK"] * 2
    assert refused.message.startswith("TRYAGAIN")
