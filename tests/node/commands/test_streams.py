import random

import pytest

from tests.support.resp import Error
from tests.support.waiting import wait_for

TOP = 2**64 - 1
# Clock readings, and the shape of an index that only the reference has.
INCOMPARABLE = {b"radix-tree-nodes", b"seen-time", b"active-time", b"idle", b"inactive"}


def comparable(reply):
    if isinstance(reply, dict):
        return {key: comparable(value) for key, value in reply.items() if key not in INCOMPARABLE}
    if isinstance(reply, list):
        labels = [None, *reply]
        return [
            comparable(item)
            for label, item in zip(labels, reply, strict=False)
            if not (isinstance(label, bytes) and label in INCOMPARABLE)
        ]
    return "a time" if isinstance(reply, int) and reply > 10**12 else reply


def without_idle_times(pending):
    return [[entry_id, consumer, count] for entry_id, consumer, _, count in pending]


def random_command(rng, top):
    def some_id():
        return rng.randint(max(top - 25, 0), top + 1)

    group, consumer = rng.choice("gh"), rng.choice("abc")
    return rng.choice(
        [
            f"XDEL s {some_id()} {some_id()}",
            f"XTRIM s MINID {some_id() // 2}",
            f"XRANGE s ({some_id()} + COUNT 4",
            f"XREVRANGE s {some_id()} {some_id()}",
            f"XREAD COUNT 2 STREAMS s missing {some_id()} 0",
            f"XREADGROUP GROUP {group} {consumer} COUNT {rng.randint(1, 4)} STREAMS s >",
            f"XREADGROUP GROUP {group} {consumer} NOACK COUNT 1 STREAMS s >",
            f"XREADGROUP GROUP {group} {consumer} COUNT 3 STREAMS s {some_id()}",
            f"XACK s {group} {some_id()} {some_id()}",
            f"XCLAIM s {group} {consumer} 0 {some_id()} {some_id()} " + rng.choice(["", "FORCE", "JUSTID"]),
            f"XCLAIM s {group} {consumer} 0 {some_id()} RETRYCOUNT 7 LASTID {some_id()}",
            f"XAUTOCLAIM s {group} {consumer} 0 {some_id()} COUNT 2 " + rng.choice(["", "JUSTID"]),
            f"XGROUP SETID s {group} {some_id()}",
            f"XGROUP {rng.choice(['CREATECONSUMER', 'DELCONSUMER'])} s {group} {consumer}",
            f"XPENDING s {group}",
        ]
    )


@pytest.mark.parametrize("seed", range(3))
def test_random_use_of_groups_gives_the_same_replies_and_state(both, seed):
    rng = random.Random(seed)
    both("XGROUP CREATE s g 0 MKSTREAM")
    both("XGROUP CREATE s h $")
    for top in range(1, 120):
        both(f"XADD s {top} n {top}")
        for _ in range(3):
            both(random_command(rng, top))
        both.through(comparable, "XINFO GROUPS s")
    both.through(without_idle_times, "XPENDING s g - + 100")
    both.through(without_idle_times, "XPENDING s h (5 + 3 a")
    for command in ["XINFO STREAM s", "XINFO STREAM s FULL COUNT 0", "XINFO CONSUMERS s g"]:
        both.through(comparable, command)


def test_a_replica_ends_up_with_the_same_groups(servers):
    primary = servers.start()
    replica = servers.start("--replicaof", "127.0.0.1", primary.port)
    wait_for(lambda: replica.info("replication")["master_link_status"] == "up")
    client, rng = primary.connect(), random.Random(7)
    client("XGROUP CREATE s g 0 MKSTREAM")
    client("XGROUP CREATE s h $")
    for top in range(1, 300):
        client(f"XADD s MAXLEN ~ 20 {top}-* n {top}")
        assert not isinstance(client(random_command(rng, top)), Error)
        if top % 10 == 0:
            assert client("WAIT 1 0") == 1
            state = "XINFO STREAM s FULL COUNT 0"
            assert comparable(replica.call(state)) == comparable(client(state))


def test_ids_are_completed_and_must_increase(both):
    for entry_id in ["0-*", "0-*", "5", "5-*", "007-1", f"9-{TOP}"]:
        both("XADD", "s", entry_id, "f", "v")
    for entry_id in ["0-0", "9-1", "9-*", "8-*", "-", "+", "1-", "x", "1-2-3", "-1", f"{TOP + 1}"]:
        both.fails("XADD", "s", entry_id, "f", "v")
    both(f"XADD s {TOP - 1}-{TOP} f v")
    both("XADD s * f v")
    both(f"XADD s {TOP}-{TOP} f v")
    both.fails("XADD s * f v")
    both("XADD other NOMKSTREAM * f v")
    both.fails("XADD other 0-0 f v")
    both("EXISTS other")


def test_approximate_trimming_stops_at_the_same_entries(both):
    for number in range(1, 501):
        both(f"XADD s {number} f v")
    for options in ["MAXLEN ~ 450", "MAXLEN ~ 10 LIMIT 150", "MINID ~ 250", "MAXLEN = 275", "MAXLEN ~ 200"]:
        both(f"XTRIM s {options}")
    both("XADD s MAXLEN 0 600 f v")
    both.through(comparable, "XINFO STREAM s")


def test_xsetid_moves_the_counters(both):
    both("XADD s 5 f v")
    both("XSETID s 9 ENTRIESADDED 4 MAXDELETEDID 7")
    both.through(comparable, "XINFO STREAM s")
    for options in ["6", "9 ENTRIESADDED 0", "9 ENTRIESADDED -1", "9 MAXDELETEDID 10", "9 WHAT"]:
        both.fails(f"XSETID s {options}")


def test_bad_requests_get_the_same_errors(both):
    both("SET text x")
    both("XGROUP CREATE s g $ MKSTREAM")
    for command in [
        "XADD text * f v",
        "XADD s * f v odd",
        "XADD s MAXLEN -1 * f v",
        "XADD s MAXLEN 1 MINID 1 * f v",
        "XADD s MAXLEN 1 LIMIT 1 * f v",
        "XADD s LIMIT 1 * f v",
        "XTRIM s LIMIT 0",
        f"XRANGE s ({TOP}-{TOP} +",
        "XRANGE s - (0-0",
        "XRANGE s (- +",
        "XRANGE s - + COUNT",
        "XDEL s x",
        "XREAD STREAMS s >",
        "XREAD NOACK STREAMS s 0",
        "XREAD BLOCK -1 STREAMS s 0",
        "XREADGROUP GROUP g c STREAMS s $",
        "XREADGROUP GROUP other c STREAMS s >",
        "XREADGROUP COUNT 1 NOACK STREAMS s >",
        "XGROUP CREATE s g $",
        "XGROUP CREATE missing g $",
        "XGROUP CREATE s h $ ENTRIESREAD -2",
        "XGROUP CREATE s h $ WHAT",
        "XGROUP SETID s other 0",
        "XPENDING s other",
        "XPENDING s g - +",
        "XCLAIM s g c soon 1",
        "XCLAIM s g c 0 1 WHAT",
        "XAUTOCLAIM s g c 0 0 COUNT 0",
        "XINFO STREAM missing",
        "XINFO STREAM s WHAT",
        "XINFO CONSUMERS s other",
        "XSETID missing 1",
    ]:
        both.fails(command)


def test_every_blocked_reader_gets_a_new_entry_but_only_one_consumer_does(node, waiter):
    node.call("XADD s 1 f old")
    node.call("XGROUP CREATE s g $")
    readers = [waiter("XREAD BLOCK 0 STREAMS s $") for _ in range(2)]
    first, second = (waiter(f"XREADGROUP GROUP g {name} BLOCK 0 STREAMS s >") for name in "ab")
    node.call("XADD s 2 f new")
    for client in [*readers, first]:
        assert client.read() == [[b"s", [[b"2-0", [b"f", b"new"]]]]]
    node.call("XGROUP DESTROY s g")
    assert second.read().message.startswith("NOGROUP")


def test_deleting_the_stream_frees_consumers_but_not_plain_readers(node, waiter):
    node.call("XGROUP CREATE s g $ MKSTREAM")
    reader = waiter("XREAD BLOCK 0 STREAMS s $")
    consumer = waiter("XREADGROUP GROUP g c BLOCK 0 STREAMS s >")
    node.call("SET s text")
    assert consumer.read().message.startswith("WRONGTYPE")
    node.call("DEL s")
    node.call("XADD s 1 f v")
    assert reader.read() == [[b"s", [[b"1-0", [b"f", b"v"]]]]]


@pytest.mark.parametrize("preamble", ["yes", "no"])
def test_counters_stop_at_their_maximum_so_that_the_stream_still_loads(servers, preamble):
    most = 2**63 - 1
    server = servers.start("--appendonly", "yes", "--aof-use-rdb-preamble", preamble)
    client = server.connect()
    for step in (
        "XADD x 1-1 f v",
        "XGROUP CREATE x g 0",
        "XREADGROUP GROUP g c STREAMS x >",
        f"XSETID x 1-1 ENTRIESADDED {most}",
        f"XGROUP SETID x g 1-1 ENTRIESREAD {most}",
        f"XCLAIM x g c 0 1-1 RETRYCOUNT {most}",
        "XADD x 2-1 f v",
        "XREADGROUP GROUP g c STREAMS x >",
        "XREADGROUP GROUP g c STREAMS x 0",
        "BGREWRITEAOF",
    ):
        assert not isinstance(client(step), Error)
    wait_for(lambda: "rewrite finished successfully" in server.log())
    server.kill()
    described = server.start().connect(protocol=3)("XINFO STREAM x FULL")
    (group,) = described[b"groups"]
    assert (described[b"entries-added"], group[b"entries-read"], group[b"pending"][0][3]) == (most,) * 3
