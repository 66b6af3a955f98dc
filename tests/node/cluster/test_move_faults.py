"""An atomic move meets a crash, a failover, a restart from old files or an operator.

`benchmarks.faults` tries every step, in sync mode.
"""

import pytest

from tests.faults.detection import quick_nodes
from tests.support.clusters import node_id, replicate, start_nodes, wait_until_settled
from tests.support.datasets import (
    AOF,
    DEBUG,
    copy_data,
    last_increment,
    persistence,
    restart,
    wait_for_children,
)
from tests.support.moves import (
    await_state,
    begin_move,
    has_stopped,
    hold_moves,
    moves_of,
    stop_at,
)
from tests.support.resp import Error
from tests.support.sentinels import follows
from tests.support.stalls import start_endless_script, wait_until_busy
from tests.support.two_shards import KEYS, SLOT, TAG, TwoShards
from tests.support.waiting import is_waiting, wait_for

SOURCE, TARGET = 0, 1


@pytest.fixture(scope="module")
def shards_with_aofs(module_servers):
    return TwoShards(module_servers, 4, *AOF).fill()


@pytest.fixture
def shards(shards_with_aofs):
    """Each test leaves them whole, with the slot and the roles wherever they came to be."""
    shards_with_aofs.write(shards_with_aofs.await_whole())
    shards_with_aofs.await_whole()
    return shards_with_aofs


@pytest.mark.parametrize(
    ("end", "when", "step", "fails_over", "winner"),
    [
        (SOURCE, "AFTER", "seal", True, SOURCE),
        (SOURCE, "BEFORE", "release", False, TARGET),
        (TARGET, "BEFORE", "commit", True, SOURCE),
        (TARGET, "AFTER", "commit", True, TARGET),
    ],
)
def test_the_commit_alone_decides_who_has_the_slot_after_a_crash(shards, end, when, step, fails_over, winner):
    roles = shards.roles()
    shards.move_until(roles[end], step, when)

    roles[end].kill()
    if fails_over:
        assert roles[end + 2].call("CLUSTER FAILOVER TAKEOVER") == "OK"
    roles[end].start(ready=False)

    assert shards.await_whole() in (roles[winner], roles[winner + 2])


def test_a_source_s_successor_serves_nothing_while_the_target_cannot_say(shards):
    source, target, successor, _ = shards.roles()
    shards.move_until(target, "commit")
    source.kill()
    assert successor.call("CLUSTER FAILOVER TAKEOVER") == "OK"
    source.start(ready=False)
    wait_for(lambda: [move["state"] for move in moves_of(successor)][:1] == ["resolving"])

    (reader := successor.connect()).send("GET", KEYS[0])
    assert is_waiting(reader)
    target.resume()

    assert reader.read() == Error(f"MOVED {SLOT} 127.0.0.1:{target.port}")
    assert shards.await_whole() is target


@pytest.mark.parametrize(("preamble", "state"), [("yes", "success"), ("no", "cancelled")])
def test_an_aof_that_was_rewritten_during_a_move_has_its_outcome(shards, servers, preamble, state):
    roles, name = shards.roles(), shards.hold_move()
    for node in roles:
        node.call("CONFIG", "SET", "aof-use-rdb-preamble", preamble)
        node.call("BGREWRITEAOF")
    for node in roles:
        wait_for_children(node)
    shards.write(roles.source)
    if state == "cancelled":
        roles.source.call("CLUSTER CANCELSLOTMIGRATIONS")
    owner = shards.finish_move(name, roles.source, state)

    assert [node.call("DEBUG LOADAOF") for node in roles] == ["OK"] * 4
    assert shards.await_whole() is owner
    for node in roles[:2]:
        copy_data(node.folder, redis := servers.prepare(*AOF, *DEBUG, kind="redis"))
        assert redis.start().call("DEBUG DIGEST") == node.call("DEBUG DIGEST")


def test_a_full_sync_during_a_move_brings_the_hidden_keys(shards):
    (source, target, _, replica), name = shards.roles(), shards.hold_move()
    target.call("CONFIG SET repl-diskless-sync no")
    replica.kill()
    shards.write(source)
    replica.start()
    wait_for(lambda: follows(replica, target))

    assert shards.finish_move(name, source) is target


def test_a_move_outlasts_a_slow_script_and_a_pause_at_the_target(shards):
    (source, target, *_), name = shards.roles(), shards.hold_move()
    start_endless_script(target, 10)
    wait_until_busy(target)
    shards.write(source)
    heard_s = moves_of(source)[0]["last_ack_time"]
    wait_for(lambda: (move := moves_of(source)[0])["last_ack_time"] > heard_s or move["message"])
    assert target.call("SCRIPT KILL") == "OK"
    wait_for(lambda: target.call("CLIENT PAUSE 200 WRITE") == "OK")

    assert shards.finish_move(name, source) is target


def test_a_target_with_too_few_replicas_takes_nothing(shards):
    source, target, *_ = shards.roles()
    target.call("CONFIG SET min-replicas-to-write 2")
    ended = await_state(source, begin_move(source, target, SLOT))
    target.call("CONFIG SET min-replicas-to-write 0")

    assert "min-replicas-to-write" in ended["message"] and shards.await_whole() is source


def test_a_node_takes_no_move_that_is_meant_for_another(shards):
    source, target, _, replica = shards.roles()
    own_id, shard_id = node_id(target), target.call("CLUSTER MYSHARDID").decode()

    for ids in ((node_id(replica), shard_id), (own_id, source.call("CLUSTER MYSHARDID"))):
        client = target.connect()
        refusal = client("CLUSTER", "SYNCSLOTS", "FOR", *ids)
        assert (
            refusal == Error(f"ERR This is the node {own_id} of the shard {shard_id}") and client.is_closed()
        )


def test_opening_a_slot_with_leftovers_removes_them_and_replicates_only_that(shards):
    source, target, _, replica = shards.roles()
    extra = [f"{TAG}{number}" for number in range(10_000)]
    source.call("MSET", *(word for key in extra for word in (key, "v")))
    name = shards.hold_move()
    replica.pause()  # Leftovers go at its pace.
    source.call("CLUSTER CANCELSLOTMIGRATIONS")
    await_state(target, name, "failed")
    wait_for(lambda: target.call("CLUSTER", "COUNTKEYSINSLOT", SLOT) == 0)

    assert target.call("CLUSTER", "SETSLOT", SLOT, "IMPORTING", node_id(source)) == "OK"

    assert target.info("cluster")["cluster_hidden_keys"] == "0"
    replica.resume()
    assert (target.call("CLUSTER", "SETSLOT", SLOT, "STABLE"), source.call("DEL", *extra)) == (
        "OK",
        len(extra),
    )
    hold_moves(source, "PAUSE", False)
    assert shards.await_whole() is source
    assert b"SETSLOT" not in last_increment(target).read_bytes()


def test_an_unknown_step_is_refused(shards_with_aofs):
    node = shards_with_aofs.nodes[0]
    assert "waiting-for-offer" in node.call("DEBUG SLOTMIGRATION STOP-AFTER success").message
    stop_at(node, "none")


def test_dumps_from_before_and_during_a_move_bring_back_neither_less_nor_more(servers):
    shards = TwoShards(servers, 4).fill()
    (source, target, source_replica, target_replica), name = shards.roles(), shards.hold_move()
    assert [node.call("SAVE") for node in shards.nodes] == ["OK"] * 4
    restart(target_replica)
    assert shards.finish_move(name, source) is target
    assert int(persistence(target, "rdb_changes_since_last_save")) >= len(KEYS)

    source.kill()
    restart(source_replica)
    assert source_replica.call("CLUSTER FAILOVER TAKEOVER") == "OK"
    source.start(ready=False)
    assert shards.await_whole() is target


def test_an_empty_shard_keeps_nothing_when_reset_and_fails_over_for_the_slots_it_commits_to(servers):
    source, target, replica = nodes = start_nodes(servers, 3, *AOF)
    assert source.call("CLUSTER ADDSLOTSRANGE 0 16383") == "OK"
    for node in (target, replica):
        assert node.call("CLUSTER", "MEET", "127.0.0.1", source.port) == "OK"
    wait_until_settled(nodes)
    for node, other in ((source, target), (target, source)):
        assert other.call("CLUSTER MYSHARDID") in (node.folder / "nodes.conf").read_bytes()
    source.call("SET", KEYS[0], "v")
    hold_moves(source, "PAUSE")
    await_state(target, name := begin_move(source, target, SLOT), "waiting-for-paused")

    assert target.call("CLUSTER RESET") == "OK"

    assert await_state(source, name)["state"] == "failed"
    assert (target.call("DEBUG LOADAOF"), target.call("DBSIZE")) == ("OK", 0)
    assert target.info("cluster")["cluster_hidden_keys"] == "0"

    assert target.call("CLUSTER", "MEET", "127.0.0.1", source.port) == "OK"
    wait_until_settled(nodes)
    replicate(replica, target)
    wait_until_settled(nodes)
    wait_for(lambda: replica.call("CLUSTER MYSHARDID") == target.call("CLUSTER MYSHARDID"))
    hold_moves(source, "PAUSE", False)
    stop_at(target, "commit")
    begin_move(source, target, 0, 16383)
    wait_for(lambda: has_stopped(target))

    target.kill()

    with quick_nodes([source, replica]):
        wait_for(lambda: replica.call("APPEND", KEYS[0], "w") == 2)
    target.start(ready=False)
    wait_for(lambda: follows(source, replica) and follows(target, replica), ignoring=OSError)
    assert [node.call("DBSIZE") for node in nodes] == [1] * 3 and replica.call("GET", KEYS[0]) == b"vw"
