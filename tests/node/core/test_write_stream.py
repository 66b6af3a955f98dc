"""Subscribers get the write stream's units for the slots that they chose."""

from pathlib import Path

import pytest

from node.core.write_stream import NO_SLOT, TO_AOF, WriteStream
from slotwise_kit.cluster.slots import key_slot
from slotwise_kit.net.reactor import Reactor
from tests.support.waiting import wait_for

A, B = key_slot(b"a"), key_slot(b"b")


@pytest.fixture(scope="module")
def recorder(module_servers):
    server = module_servers.prepare("--cluster-enabled", "yes", "--enable-debug-command", "yes")
    server.command[1:3] = [str(Path(__file__).with_name("unit_recorder.py"))]
    server.start().call("CLUSTER ADDSLOTSRANGE 0 16383")
    wait_for(lambda: b"cluster_state:ok" in server.call("CLUSTER INFO"))
    return server


@pytest.fixture
def client(recorder):
    client = recorder.connect()
    for line in ("CONFIG SET maxmemory 0", "DEBUG SET-ACTIVE-EXPIRE 1", "FLUSHALL", "RECORDED"):
        client(line)
    client("RECORD", A, B)
    return client


def test_units_arrive_whole_as_outcomes_and_only_for_the_chosen_slots(client):
    for line in ("SET c 1", "GET a", "MULTI", "SADD a x", "SPOP a", "EXEC", "XGROUP CREATE b g 0 MKSTREAM"):
        client(line)
    assert client("RECORDED") == [
        [[A, b"SADD a x"], [A, b"SREM a x"]],
        [[B, b"XGROUP CREATE b g 0 MKSTREAM"]],
    ]


def test_a_unit_that_spans_slots_is_cut_down_to_the_chosen_ones(client):
    script = "redis.set_repl(redis.REPL_NONE) for _, key in ipairs(ARGV) do redis.call('SET', key, 1) end"
    client("EVAL", script, 0, "b", "c", "a")
    assert client("RECORDED") == [[[B, b"SET b 1"], [A, b"SET a 1"]]]


def test_writes_with_no_slot_reach_every_subscriber_but_messages_to_replicas_do_not(client):
    library = b"#!lua name=lib\nredis.register_function('f', function() end)"
    client("FUNCTION", "LOAD", library)
    for line in (
        "DEBUG REPLICATE PING",
        "PUBLISH a b",
        "SPUBLISH a b",
        "MULTI",
        "SET a 1",
        "FLUSHALL",
        "EXEC",
    ):
        client(line)
    assert client("RECORDED") == [
        [[NO_SLOT, b"FUNCTION LOAD " + library]],
        [[A, b"SET a 1"], [NO_SLOT, b"FLUSHALL"]],
    ]


@pytest.mark.parametrize("cause", ["sweep", "look-up", "eviction"])
def test_keys_that_the_node_removes_arrive_as_deletions(client, cause):
    client("DEBUG SET-ACTIVE-EXPIRE 0")
    for key in "abc":
        client("SET", key, 1, *([] if cause == "eviction" else ["PXAT", 1]))
    client("RECORDED")
    if cause == "sweep":
        client("DEBUG SET-ACTIVE-EXPIRE 1")
    elif cause == "look-up":
        client("SCAN 0")
    else:
        client("CONFIG SET maxmemory-policy allkeys-random maxmemory 1")
    wait_for(lambda: client("DBSIZE") == 0)
    assert sorted(write for unit in client("RECORDED") for write in unit) == [[B, b"DEL b"], [A, b"DEL a"]]


def test_nothing_is_recorded_once_the_last_subscriber_has_left(client):
    assert client("RECORD") == 0
    client("SET a 1")
    assert client("RECORDED") == []


def test_keys_are_looked_for_only_while_someone_subscribes_and_sinks_are_not_affected():
    asked, units, sunk = [], [], []
    stream = WriteStream(Reactor().hub, lambda args: asked.append(args) or args[1:])

    def delete(key):
        stream.add(0, [b"DEL", key])
        stream.end_unit()
        stream.flush()

    stream.attach(TO_AOF, sunk.append)
    delete(b"1")
    stream.subscribe(units.append, range(16384))
    delete(b"2")
    stream.unsubscribe(units.append)
    delete(b"3")
    stream.subscribe(units.append, range(16384))
    stream.detach(TO_AOF)
    delete(b"4")
    assert asked == [unit[0].args for unit in units] == [[b"DEL", b"2"], [b"DEL", b"4"]]
    assert [data[-3:-2] for data in sunk] == [b"1", b"2", b"3"]
