"""CLUSTER MIGRATESLOTS while no node fails. The tests share one cluster, and put its slots back."""

import threading

import pytest

from node.cluster.moves.wire import WINDOW_BYTES
from slotwise_kit.cluster.slots import key_slot
from tests.support.clusters import (
    cluster_client,
    form,
    key_in,
    node_id,
    share,
    start_nodes,
    wait_until_settled,
)
from tests.support.moves import await_state, begin_move, hold_moves, move_slots, moves_of
from tests.support.resp import Error, Tagged, pack
from tests.support.waiting import is_waiting, wait_for

TAG = "{" + key_in(share(0, 2)) + "}"
SLOT = key_slot(TAG.encode())
STAYING = key_in(range(SLOT + 1, share(0, 2)[-1]), "staying")
LIBRARY = "#!lua name={0}\nredis.register_function('{0}', function() return '{1}' end)"


@pytest.fixture(scope="module")
def shared_nodes(module_servers):
    return form(start_nodes(module_servers, 4, "--appendonly", "yes"), shards=2)


@pytest.fixture
def nodes(shared_nodes):
    """The source, the target, and a replica of each."""
    yield shared_nodes
    source, target = shared_nodes[:2]
    for node in shared_nodes:
        node.close_clients()
    for node in (source, target):
        node.call("CLUSTER CANCELSLOTMIGRATIONS")
        hold_moves(node, "PAUSE", False)
        hold_moves(node, "FAILOVER", False)
        assert (node.call("FLUSHALL"), node.call("FUNCTION FLUSH")) == ("OK", "OK")
    if source.call("EXISTS", TAG) != 0:
        move_slots(target, source, SLOT)
    wait_until_settled(shared_nodes)


def moved_to(node):
    return Error(f"MOVED {SLOT} 127.0.0.1:{node.port}")


def held_move(source, target):
    hold_moves(source, "PAUSE")
    name = begin_move(source, target, SLOT)
    await_state(target, name, "waiting-for-paused")
    return name


def fill(client):
    """Each type, small and large enough to go in pieces."""
    client("MSET", *(word for n in range(600) for word in (f"{TAG}{n}", n)))
    client("SET", f"{TAG}long", bytes(range(256)) * 5000, "EX", 1000)
    for size in (3, 700):
        members = [f"m{n}" for n in range(size)]
        pairs = [word for n in range(size) for word in (n / 7, f"m{n}")]
        client("RPUSH", f"{TAG}list{size}", *members)
        client("SADD", f"{TAG}set{size}", *members)
        client("HSET", f"{TAG}hash{size}", *pairs)
        client("ZADD", f"{TAG}zset{size}", *pairs)
        client("EXPIRE", f"{TAG}zset{size}", 1000)
        stream = f"{TAG}stream{size}"
        for number in range(1, size + 3):
            client("XADD", stream, f"{number}-1", "field", "v" * 200)
        client("XGROUP", "CREATE", stream, "group", 0)
        client("XREADGROUP", "GROUP", "group", "ann", "COUNT", 4, "STREAMS", stream, ">")
        client("XDEL", stream, "3-1")  # These two stay pending.
        client("XTRIM", stream, "MINID", "2-1")


def details(node):
    """What the digest leaves out."""
    streams = [node.call("XINFO", "STREAM", f"{TAG}stream{size}", "FULL") for size in (3, 700)]
    pending = [[row[:2] + row[3:] for row in node.call("XPENDING", f"{TAG}stream700", "group", "-", "+", 9)]]
    deadlines = [node.call("PEXPIRETIME", f"{TAG}{name}") for name in ("long", "zset3", "zset700")]
    counters = [stream[:2] + stream[6:14] for stream in streams]
    return counters, node.call("XINFO", "GROUPS", f"{TAG}stream700"), pending, deadlines


def digest(node):
    return node.call("DEBUG DIGEST")


def test_every_type_moves_whole_with_the_writes_made_meanwhile(nodes):
    source, target, source_replica, target_replica = nodes
    fill(client := source.connect())
    name = held_move(source, target)
    client(
        "EVAL",
        "redis.call('SPOP', KEYS[1]) redis.call('RENAME', KEYS[2], KEYS[3])",
        3,
        f"{TAG}set700",
        f"{TAG}1",
        f"{TAG}one",
    )
    client("HINCRBYFLOAT", f"{TAG}hash3", "new", "0.1")
    before = digest(source), details(source)

    hold_moves(source, "PAUSE", False)

    assert await_state(source, name)["state"] == await_state(target, name)["state"] == "success"
    assert (digest(target), details(target)) == before
    assert (client("GET", f"{TAG}one"), client("DBSIZE")) == (moved_to(target), 0)
    wait_for(lambda: digest(target_replica) == before[0] and source_replica.call("DBSIZE") == 0)
    wait_for(lambda: source.info("memory")["used_memory_dataset"] == "0")
    assert (target.call("DEBUG LOADAOF"), source.call("DEBUG LOADAOF")) == ("OK", "OK")
    assert (digest(target), details(target), source.call("DBSIZE")) == (*before, 0)


def test_the_target_shows_nothing_and_removes_nothing_before_it_owns_the_slot(nodes):
    source, target, _, replica = nodes
    source.call("DEBUG SET-ACTIVE-EXPIRE 0")
    source.call("SET", f"{TAG}expired", "v", "PX", 1)
    source.call("SET", f"{TAG}volatile", "v", "EX", 1000)
    target.call("CONFIG SET notify-keyspace-events KEAn")
    (listener := target.connect())("PSUBSCRIBE __key*")
    name = held_move(source, target)

    for node in (target, replica):
        wait_for(lambda node=node: node.call("CLUSTER", "COUNTKEYSINSLOT", SLOT) == 2)
        shown = [node.call(command) for command in ("DBSIZE", "KEYS *", "SCAN 0", "RANDOMKEY")]
        assert shown == [0, [], [b"0", []], None]
        assert node.call("CLUSTER", "GETKEYSINSLOT", SLOT, 9) == [] and "db0" not in node.info("keyspace")
        assert node.call("SAVE") == "OK" and b"volatile" not in (node.folder / "dump.rdb").read_bytes()
    for policy in ("allkeys-lru", "volatile-ttl"):
        target.call("CONFIG", "SET", "maxmemory-policy", policy, "maxmemory", 1)
        assert target.call("SET", key_in(share(1, 2)), "v").message.startswith("OOM")
    target.call(
        "CONFIG", "SET", "maxmemory", 0, "maxmemory-policy", "noeviction", "notify-keyspace-events", ""
    )
    source.call("DEBUG SET-ACTIVE-EXPIRE 1")

    wait_for(lambda: target.call("CLUSTER", "COUNTKEYSINSLOT", SLOT) == 1)
    assert is_waiting(listener)
    assert moves_of(replica)[0] | {"name": name, "state": "occurring-on-primary"} == moves_of(replica)[0]
    assert source.call("CLUSTER CANCELSLOTMIGRATIONS") == "OK"
    assert (await_state(source, name)["state"], await_state(replica, name)["state"]) == (
        "cancelled",
        "failed",
    )
    wait_for(lambda: all(node.info("memory")["used_memory_dataset"] == "0" for node in (target, replica)))
    assert source.call("GET", f"{TAG}volatile") == b"v"


def test_only_writes_to_the_slot_wait_and_they_are_then_redirected(nodes):
    source, target = nodes[:2]
    source.call("SET", f"{TAG}k", "v")
    blocked, subscriber, watcher, cacher = *(source.connect() for _ in range(3)), source.connect(3)
    blocked.send("BLPOP", f"{TAG}queue", 0)
    subscriber("SSUBSCRIBE", TAG)
    watcher("WATCH", f"{TAG}k")
    for command in ("CLIENT TRACKING ON", f"GET {TAG}k", f"GET {STAYING}"):
        cacher(command)
    hold_moves(target, "FAILOVER")
    await_state(source, name := begin_move(source, target, SLOT), "failover-granted")

    (writer := source.connect()).send("SET", f"{TAG}k", "late")
    assert is_waiting(writer)
    assert (source.call("GET", f"{TAG}k"), source.call("DEL", STAYING)) == (b"v", 0)
    undeclared = source.call("EVAL", f"return redis.call('SET', '{TAG}k', 'x')", 1, STAYING)
    assert isinstance(undeclared, Error)
    hold_moves(target, "FAILOVER", False)

    assert await_state(source, name)["state"] == "success"
    assert (writer.read(), blocked.read()) == (moved_to(target), moved_to(target))
    assert subscriber.read() == [b"sunsubscribe", TAG.encode(), 0]
    assert cacher.read() == Tagged(">", [b"invalidate", [f"{TAG}k".encode()]]) and is_waiting(cacher)
    assert (watcher("MULTI"), watcher("EXEC")) == ("OK", Tagged("*", None))
    assert target.call("GET", f"{TAG}k") == b"v"


def test_a_source_whose_target_is_not_ready_in_time_serves_again(nodes):
    source, target = nodes[:2]
    source.call("CONFIG SET cluster-manual-failover-timeout 300")
    hold_moves(target, "FAILOVER")
    name = begin_move(source, target, SLOT)

    assert await_state(source, name)["message"] == "Unpaused before migration completed"
    source.call("CONFIG SET cluster-manual-failover-timeout 5000")
    assert source.call("SET", f"{TAG}k", "v") == "OK"
    assert await_state(target, name)["state"] == "failed"


def test_a_client_that_writes_throughout_loses_nothing_and_sees_no_error(nodes):
    source, target = nodes[:2]
    counts, is_done = [], threading.Event()

    def count():
        with cluster_client(source) as client:
            while not is_done.is_set():
                counts.append(client.incr(f"{TAG}counter"))

    (thread := threading.Thread(target=count)).start()
    try:
        for _ in range(3):
            for ends in ((source, target), (target, source)):
                before = len(counts)
                wait_for(lambda before=before: len(counts) > before)
                move_slots(*ends, SLOT)
    finally:
        is_done.set()
        thread.join()

    assert counts == list(range(1, len(counts) + 1))
    assert int(source.call("GET", f"{TAG}counter")) == len(counts)
    assert not any("errorstat_ASK" in node.info("errorstats") for node in nodes)


def test_the_target_gets_the_libraries_that_it_lacks(nodes):
    source, target, _, replica = nodes
    for node, names in ((source, ("both", "early")), (target, ("both",))):
        for name in names:
            node.call("FUNCTION", "LOAD", LIBRARY.format(name, node.port))
    name = held_move(source, target)
    source.call("FUNCTION", "LOAD", LIBRARY.format("late", source.port))
    hold_moves(source, "PAUSE", False)
    await_state(source, name)

    authors = [int(target.call("FCALL", name, 0)) for name in ("both", "early", "late")]
    assert authors == [target.port, source.port, source.port]
    wait_for(lambda: len(replica.call("FUNCTION LIST")) == 3)


@pytest.mark.parametrize("end", [0, 1], ids=["source", "target"])
@pytest.mark.parametrize("command", ["FLUSHDB", "DEBUG RELOAD"])
def test_replacing_the_data_at_either_end_fails_the_move(nodes, end, command):
    source, target = nodes[:2]
    source.call("SET", f"{TAG}k", "v")
    name = held_move(source, target)

    assert nodes[end].call(command) == "OK"

    assert await_state(nodes[end], name)["message"] == "Data was flushed"
    assert await_state(nodes[1 - end], name)["state"] == "failed"
    assert source.call("EXISTS", f"{TAG}k") == int((end, command) != (0, "FLUSHDB"))
    wait_for(lambda: target.call("CLUSTER", "COUNTKEYSINSLOT", SLOT) == 0)


def test_a_full_target_gives_up(nodes):
    source, target = nodes[:2]
    source.call("SET", f"{TAG}k", "v")
    target.call("CONFIG SET maxmemory 1")
    ended = await_state(source, begin_move(source, target, SLOT))
    target.call("CONFIG SET maxmemory 0")

    assert "(OOM)" in ended["message"] and source.call("GET", f"{TAG}k") == b"v"


def test_a_rate_bounds_the_snapshot(nodes):
    source, target = nodes[:2]
    source.call("SET", f"{TAG}k", bytes(900_000))
    begin_move(source, target, SLOT, SLOT, "RATE", 10_000)

    wait_for(lambda: moves_of(source)[0]["copied_bytes"] > 3000)
    assert moves_of(source)[0]["state"] == "snapshotting" and moves_of(source)[0]["total_keys"] == 1


@pytest.mark.parametrize(
    ("words", "error"),
    [
        ("SLOTSRANGE 0", "No end slot for final slot range"),
        ("SLOTSRANGE x 0", "No slot ranges specified"),
        ("SLOTSRANGE 0 16384", "Invalid or out of range slot"),
        ("SLOTSRANGE 1 0", "Start slot number 1 is greater than end slot number 0"),
        ("SLOTSRANGE 0 5 3 6", "Slot range 3-6 overlaps with previous range 0-5"),
        ("SLOTSRANGE 0 16383", "Requested slots span multiple shards"),
        ("SLOTSRANGE 16383 16383 NODE {target}", "Slots are not served by this node."),
        ("SLOTSRANGE 0 0 NODE {source}", "Target node can not be this node."),
        ("SLOTSRANGE 0 0 NODE {replica}", "Target node is not a primary of another shard."),
        ("SLOTSRANGE 0 0 NODE x", "Invalid node name: x"),
        ("SLOTSRANGE 0 0 NODE {target} SLOTSRANGE 0 1 NODE {target}", "Slot ranges in migrations overlap"),
        ("SLOTSRANGE 0 0 NODE {target} RATE", "syntax error"),
    ],
)
def test_a_bad_order_starts_nothing(shared_nodes, words, error):
    source, target, _, replica = shared_nodes
    words = words.format(source=node_id(source), target=node_id(target), replica=node_id(replica))

    assert source.call(f"CLUSTER MIGRATESLOTS {words}") == Error(f"ERR {error}")
    assert source.call("CLUSTER CANCELSLOTMIGRATIONS") == Error("ERR No migrations ongoing.")


@pytest.mark.parametrize(
    "data",
    [
        b"*3\r\n$3\r\nSET\r\n$1\r\nx\r\n$1\r\nv\r\n",
        b"FLUSHALL\r\n",
        b"*1\r\n:1\r\n",
        b"LSET %b 0 v\r\n" % TAG.encode(),
    ],
)
def test_a_source_can_write_only_to_the_slots_that_are_moving(nodes, data):
    source, target = nodes[:2]
    client, name = target.connect(), "a" * 40
    assert client("CLUSTER SYNCSLOTS ESTABLISH SOURCE x").message.startswith("ERR CLUSTER SYNCSLOTS is for")
    assert client("CLUSTER", "SYNCSLOTS", "BEGIN", name, f"{SLOT}-{SLOT}", node_id(source), name) == [
        b"ACCEPTED"
    ]

    assert client("CLUSTER", "SYNCSLOTS", "DATA", data)[0] == b"FAILED"
    assert client.is_closed() and target.call("DBSIZE") == 0


def test_the_backlog_that_is_shown_is_the_one_that_the_pause_waits_for(nodes):
    source, target = nodes[:2]
    name = held_move(source, target)
    await_state(source, name, "waiting-to-pause")
    target.pause()
    try:
        source.call("SET", TAG, "x" * 1000)  # It fits in the window, so the pause need not wait for it.
        small = moves_of(source)[0]["remaining_repl_size"]
        source.call("SET", TAG, "x" * 2 * WINDOW_BYTES)
        large = moves_of(source)[0]["remaining_repl_size"]
    finally:
        target.resume()
    assert small == 0
    assert (
        large == len(pack("SET", TAG, "x" * 1000) + pack("SET", TAG, "x" * 2 * WINDOW_BYTES)) - WINDOW_BYTES
    )
