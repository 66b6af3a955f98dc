"""CLUSTER SLOT-STATS: its replies beside Valkey's, and what counts towards a slot."""

import pytest

from slotwise_kit.cluster.slots import key_slot
from tests.support.clusters import write_replicated
from tests.support.moves import await_state, begin_move, hold_moves
from tests.support.resp import Error, pack
from tests.support.waiting import wait_for

SLOT = key_slot(b"t")
TRAFFIC = (b"key-count", b"network-bytes-in", b"network-bytes-out")


def stats_of(node, slot=SLOT):
    [[_, flat]] = node.call("CLUSTER", "SLOT-STATS", "SLOTSRANGE", slot, slot)
    return dict(zip(flat[::2], flat[1::2], strict=True))


def traffic_of(node):
    return [stats_of(node)[name] for name in TRAFFIC]


def usec_of(node, command):
    return int(node.info("commandstats")[f"cmdstat_{command}"].split(",")[1].removeprefix("usec="))


@pytest.mark.parametrize(
    "words",
    [
        *(
            "SLOTSRANGE 1 0",
            "SLOTSRANGE 0",
            "SLOTSRANGE 0 1 2",
            "SLOTSRANGE x 1",
            "SLOTSRANGE 0 16384",
            "X 1",
        ),
        *("ORDERBY x", "ORDERBY key-count LIMIT 0", "ORDERBY key-count LIMIT", "ORDERBY key-count x"),
        *("ORDERBY key-count LIMIT 1 LIMIT 2", "ORDERBY key-count ASC DESC"),
    ],
)
def test_bad_requests_get_valkeys_errors(clusters, words):
    ours, valkeys = (nodes.primary.call(f"CLUSTER SLOT-STATS {words}") for nodes in clusters)
    assert isinstance(ours, Error)
    assert ours == valkeys


@pytest.mark.parametrize("order", ["LIMIT 4", "asc limit 3", "DESC LIMIT 2"])
def test_slots_are_ordered_as_valkey_does(primaries, order):
    def ordered(node):
        client = node.connect(protocol=3)
        for key in ("{a}1", "{b}1", "{b}2", "{c}1"):
            client("SET", key, "x")
        return [
            (slot, row[b"key-count"]) for slot, row in client(f"CLUSTER SLOT-STATS ORDERBY KEY-COUNT {order}")
        ]

    assert ordered(primaries[0]) == ordered(primaries[1])


def plain(node):
    client = node.connect()
    for request in ("SET {t}a " + "x" * 2000, "GET {t}a", "MGET {t}a {t}b", "LPUSH {t}a 1", "PING"):
        client(request)


def inline(node):
    client = node.connect()
    client.sock.sendall(b"GET {t}a\r\n" + pack("GET {t}a") + b"GET {t}a\r\n")
    assert [client.read() for _ in range(3)] == [None] * 3


def published(node):
    for _ in range(2):
        node.connect()("SSUBSCRIBE t")
    assert node.call("SPUBLISH t hello") == 2


@pytest.mark.parametrize("requests", [plain, inline, published])
def test_traffic_is_counted_as_valkey_does(primaries, requests):
    for node in primaries:
        requests(node)
    assert traffic_of(primaries[0]) == traffic_of(primaries[1])


def test_a_transaction_counts_whole_and_once_it_has_run(primaries):
    node, requests = primaries[0], ["MULTI", "GET {t}a", "PING", "EXEC"]
    client = node.connect()
    for request in requests:
        assert traffic_of(node) == [0, 0, 0]
        client(request)
    replies = b"+OK\r\n+QUEUED\r\n+QUEUED\r\n*2\r\n$-1\r\n+PONG\r\n"
    assert traffic_of(node) == [0, sum(len(pack(request)) for request in requests), len(replies)]
    assert stats_of(node)[b"cpu-usec"] == usec_of(node, "exec")


def test_a_script_counts_for_the_one_slot_that_it_uses(primaries):
    node = primaries[0]
    node.call("EVAL", "redis.call('get', 'other') redis.call('get', '{t}a')", 0)
    assert not any(stats_of(node).values())
    before = usec_of(node, "eval")
    node.call("EVAL", "redis.call('get', '{t}a')", 0)
    node.call("EVAL", "redis.call('get', 'other')", 1, "{t}a")
    assert stats_of(node)[b"cpu-usec"] == usec_of(node, "eval") - before


def test_a_blocked_command_counts_when_it_is_served(primaries):
    node, requests = primaries[0], ["BLPOP {t}l 0", "RPUSH {t}l one"]
    waiter = node.connect()
    waiter.send(requests[0])
    wait_for(lambda: node.info("clients")["blocked_clients"] == "1", "the client to block")
    assert traffic_of(node) == [0, 0, 0]
    assert (node.call(requests[1]), waiter.read()) == (1, [b"{t}l", b"one"])
    replies, replicated = b":1\r\n" + pack("{t}l one"), pack(requests[1]) + pack("LPOP {t}l")
    assert traffic_of(node) == [0, len(b"".join(map(pack, requests))), len(replies + replicated)]
    assert stats_of(node)[b"cpu-usec"] == usec_of(node, "blpop") + usec_of(node, "rpush")


def test_a_wait_that_times_out_counts(primaries):
    primaries[0].call("BLPOP {t}l 0.01")
    assert traffic_of(primaries[0]) == [0, len(pack("BLPOP {t}l 0.01")), len("*-1\r\n")]


def test_a_paused_request_counts_once(primaries):
    node = primaries[0]
    client = node.connect()
    node.call("CLIENT PAUSE 50 WRITE")
    assert client("DEL {t}a") == 0
    assert traffic_of(node) == [0, len(pack("DEL {t}a")), len(":0\r\n")]


def test_a_replica_counts_its_primarys_writes_and_no_redirection(nodes):
    primary, replica, _ = nodes
    write_replicated(primary, "SET {t}a 1")
    assert replica.call("GET {t}a").message.startswith("MOVED")
    assert traffic_of(replica) == [1, len(pack("SET {t}a 1")), 0]


def test_keys_and_memory_are_given_while_the_rest_is_off(primaries):
    node = primaries[0]
    node.call("CONFIG SET cluster-slot-stats-enabled no")
    node.call("SET", "{t}a", "x" * 5000)
    assert stats_of(node) == {b"key-count": 1, b"memory-bytes": node.call("MEMORY USAGE {t}a")}
    assert node.call("CLUSTER SLOT-STATS ORDERBY memory-bytes LIMIT 1")[0][0] == SLOT
    assert isinstance(node.call("CLUSTER SLOT-STATS ORDERBY cpu-usec"), Error)
    node.call("CONFIG SET cluster-slot-stats-enabled yes")
    assert traffic_of(node) == [1, 0, 0]


def test_a_slot_that_moves_brings_its_keys_and_no_load(nodes):
    primary, replica, other = nodes
    assert primary.call("SET {06S}a 1") == "OK"
    for source, target in ((primary, other), (other, primary)):
        hold_moves(source, "PAUSE")
        name = begin_move(source, target, 0)
        await_state(target, name, "waiting-for-paused")
        assert target.call("CLUSTER SLOT-STATS SLOTSRANGE 0 0") == []
        hold_moves(source, "PAUSE", False)
        assert await_state(source, name)["state"] == "success"
        assert source.call("CLUSTER SLOT-STATS SLOTSRANGE 0 0") == []
    wait_for(lambda: replica.call("CLUSTER SLOT-STATS SLOTSRANGE 0 0"), "the replica to hear of the move")
    figures = [list(stats_of(node, 0).values()) for node in (primary, replica)]
    assert figures == [[1, primary.call("MEMORY USAGE {06S}a"), 0, 0, 0]] * 2
