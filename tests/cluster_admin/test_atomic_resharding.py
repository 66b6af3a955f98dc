"""The commands against atomic moves, on one shared cluster of two shards with a replica each."""

import json
import signal
import subprocess
from contextlib import contextmanager

import pytest

from cluster_admin.data import backup
from cluster_admin.execute import atomic_mover, lingering
from tests.support import clusters
from tests.support.moves import (
    await_state,
    begin_move,
    has_stopped,
    hold_moves,
    move_slots,
    moves_of,
    stop_at,
)
from tests.support.rig import Rig, at, spawn_admin
from tests.support.waiting import DEADLINE_S, wait_for

SLOT = 5061  # That of {bar}.
KEYS = {b"{bar}%d" % number: b"x" * 100 for number in range(300)}


@pytest.fixture(scope="module")
def cluster(module_servers):
    rig = Rig(module_servers)
    rig.nodes = clusters.form(clusters.start_nodes(module_servers, 4), shards=2)
    return rig


def primaries(cluster):
    return [next(filter(clusters.is_primary, cluster.nodes[shard::2])) for shard in range(2)]


def replica_of(cluster, primary):
    return cluster.nodes[cluster.nodes.index(primary) ^ 2]


@pytest.fixture
def ends(cluster, monkeypatch):
    """The primary with the keys of SLOT, and the other."""
    monkeypatch.setattr(atomic_mover, "RETRY_S", 0.01)
    source, target = primaries(cluster)
    for node in cluster.nodes:
        hold_moves(node, "PAUSE", False)
    source.call("FLUSHALL")
    target.call("FLUSHALL")
    cluster("reshard", "--to", at(source), "--slots", "0-8191")
    source.client().mset(KEYS)
    return source, target


@contextmanager
def held_reshard(cluster, source, target):
    """Yields the process, once its keys have arrived and before they change hands."""
    hold_moves(source, "PAUSE")
    arguments = [*cluster.location, "--to", at(target), "--slots", SLOT, "--json"]
    with spawn_admin("reshard", *arguments, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as tool:
        try:
            wait_for(lambda: [move for move in moves_of(source) if move["state"] == "waiting-to-pause"])
            yield tool
        finally:
            tool.kill()


def outcome(tool):
    return json.loads(tool.communicate(timeout=DEADLINE_S)[0])


def test_slots_move_in_bounded_groups_at_the_rate_and_are_counted(cluster, ends, monkeypatch):
    source, target = ends
    monkeypatch.setattr(atomic_mover, "MAX_SLOTS_PER_MOVE", 40)
    result = cluster("reshard", "--to", at(target), "--slots", "5000-5099", "--rate", "1mb", "--json")
    assert [move["slot_ranges"] for move in moves_of(source)[:3]] == ["5080-5099", "5040-5079", "5000-5039"]
    (moved,) = result["moved"]
    assert (moved["atomic"], moved["slots"], moved["keys"]) == (True, [[5000, 5099]], len(KEYS))
    assert moved["bytes"] > 100 * len(KEYS)
    assert ([step["step"] for step in result["steps"]], result["warnings"]) == (["MoveSlots", "Settle"], [])
    cluster.assert_holds(KEYS)
    assert "such as 500kb" in cluster("rebalance", "--rate", "0", status=2)


def test_a_move_that_is_too_slow_is_called_off(cluster, ends):
    source, target = ends
    hold_moves(source, "PAUSE")
    failure = cluster("reshard", "--to", at(target), "--slots", SLOT, "--timeout", 0.9, status=1)
    assert "without progress" in failure
    assert moves_of(source)[0]["state"] == "cancelled"


def test_a_running_move_is_shown_is_no_fault_and_ends_with_ctrl_c(cluster, ends, tmp_path):
    source, target = ends
    target.call("SET foo own")
    with held_reshard(cluster, source, target) as tool:
        wait_for(lambda: target.call("CLUSTER", "COUNTKEYSINSLOT", SLOT) == len(KEYS))
        line = f"{at(source)} is moving slot {SLOT} to {at(target)} (waiting-to-pause, 300 of 300 keys"
        for command in ("status", "check", "top", "fix"):
            assert line in cluster(command)
        assert cluster("status", "--json")["moves"][0]["slots"] == [[SLOT, SLOT]]
        cluster("backup", tmp_path / "backup")
        assert moves_of(source)[0]["state"] == "waiting-to-pause"
        tool.send_signal(signal.SIGINT)
        assert "interrupted" in outcome(tool)["error"]
    assert (tool.returncode, moves_of(source)[0]["state"]) == (130, "cancelled")
    holders = [b"{bar}7" in path.read_bytes() for path in sorted((tmp_path / "backup").glob("*.rdb"))]
    assert holders == [True, False]
    cluster.assert_holds(KEYS)


def test_a_second_run_waits_for_the_move_that_the_first_left(cluster, ends):
    source, target = ends
    name = begin_move(source, target, SLOT, SLOT, "RATE", 60_000)
    output = cluster("reshard", "--to", at(target), "--slots", SLOT)
    assert "Nothing to do" in output
    assert await_state(source, name)["state"] == "success"


@pytest.mark.parametrize("end", [0, 1], ids=["source", "target"])
def test_a_failover_in_mid_move_ends_in_a_retry(cluster, ends, end):
    with held_reshard(cluster, *ends) as tool:
        cluster("failover", at(replica_of(cluster, ends[end])))
        hold_moves(ends[0], "PAUSE", False)
        result = outcome(tool)
    assert result["ok"], result
    assert "trying again" in result["warnings"][0]
    assert primaries(cluster)[1].call("DBSIZE") == len(KEYS)
    cluster("check")


def test_the_work_goes_on_without_a_source_that_died(cluster, ends):
    source, target = ends
    successor = replica_of(cluster, source)
    with held_reshard(cluster, source, target) as tool:
        wait_for(lambda: successor.call("DBSIZE") == len(KEYS))
        source.kill()
        assert successor.call("CLUSTER FAILOVER TAKEOVER") == "OK"
        result = outcome(tool)
    source.start()
    clusters.wait_until_settled(cluster.nodes)
    assert result["ok"], result
    assert f"{at(source)} is down, and {at(successor)} has taken over" in result["warnings"]
    assert target.call("DBSIZE") == len(KEYS)


def test_a_move_in_doubt_is_reported_until_the_nodes_settle_it(cluster, ends):
    source, target = ends
    stop_at(target, "commit")
    name = begin_move(source, target, SLOT)
    wait_for(lambda: has_stopped(target))
    target.kill()
    await_state(source, name, "resolving")
    assert f"problem: {at(source)} cannot serve slot {SLOT} until" in cluster("status", status=1)
    assert replica_of(cluster, target).call("CLUSTER FAILOVER TAKEOVER") == "OK"
    target.start()
    await_state(source, name)
    clusters.wait_until_settled(cluster.nodes)
    cluster.assert_holds(KEYS)


def test_a_target_without_room_is_refused_and_if_forced_leaves_the_slot_whole(cluster, ends):
    source, target = ends
    source.client().mset({b"{bar}big%d" % number: bytes(100_000) for number in range(30)})
    target.call("CONFIG", "SET", "maxmemory", int(target.info("memory")["used_memory"]) + 500_000)
    move = ["reshard", "--to", at(target), "--slots", SLOT]
    refusal, failure = cluster(*move, status=1), cluster(*move, "--ignore-maxmemory", status=1)
    target.call("CONFIG SET maxmemory 0")
    assert f"{at(target)} would get 2.9 MiB" in refusal
    assert "(OOM)" in failure
    assert "nothing needs repair" in failure
    assert source.call("DBSIZE") == len(KEYS) + 30


@pytest.mark.parametrize(("end", "subcommand"), [(0, "migrateslots"), (1, "syncslots")])
def test_keys_go_one_by_one_where_a_user_may_not_move_slots(cluster, ends, end, subcommand):
    assert ends[end].call("ACL", "SETUSER", "default", f"-cluster|{subcommand}") == "OK"
    result = cluster("reshard", "--to", at(ends[1]), "--slots", SLOT, "--json")
    assert ends[end].call("ACL SETUSER default +@all") == "OK"
    (warning,) = result["warnings"]
    assert "with MIGRATE" in warning
    assert f"cluster|{subcommand}" in warning
    assert [(moved["atomic"], moved["keys"]) for moved in result["moved"]] == [(False, len(KEYS))]


def test_keys_go_one_by_one_past_a_replica_that_cannot_sync(cluster, ends, monkeypatch):
    monkeypatch.setattr(atomic_mover, "RELINK_S", 0.05)
    replica = replica_of(cluster, ends[1])
    replica.call("CONFIG SET masteruser nobody masterauth wrong")
    replica.call("CLIENT KILL TYPE master")
    output = cluster("reshard", "--to", at(ends[1]), "--slots", SLOT)
    replica.call("CONFIG", "SET", "masteruser", "", "masterauth", "")
    assert f"with MIGRATE: {at(replica)} has no link" in output
    clusters.wait_until_settled(cluster.nodes)


def test_only_a_slot_with_strays_on_the_target_goes_key_by_key(cluster, ends):
    source, target = ends
    target.call("CLUSTER", "SETSLOT", SLOT, "IMPORTING", clusters.node_id(source))
    source.call("MIGRATE", "127.0.0.1", target.port, "{bar}1", 0, 30000, "COPY")
    target.call("CLUSTER", "SETSLOT", SLOT, "STABLE")
    result = cluster("reshard", "--to", at(target), "--slots", "5060-5061", "--json")
    assert [(m["atomic"], m["slots"]) for m in result["moved"]] == [
        (True, [[5060] * 2]),
        (False, [[SLOT] * 2]),
    ]
    cluster.assert_holds(KEYS)


def test_a_backup_fails_if_a_slot_left_and_came_back_meanwhile(cluster, ends, tmp_path, monkeypatch):
    source, target = ends
    save_shards = backup._save_shards

    async def save_while_the_slot_is_away(*arguments):
        move_slots(source, target, SLOT)
        shards = await save_shards(*arguments)
        move_slots(target, source, SLOT)
        return shards

    monkeypatch.setattr(backup, "_save_shards", save_while_the_slot_is_away)
    assert "slots changed hands" in cluster("backup", tmp_path, status=1)
    assert not (tmp_path / "manifest.json").exists()


@pytest.mark.parametrize("measure", ["keys", "memory"])
def test_rebalance_evens_out_the_data_and_then_rests(cluster, ends, measure):
    source, target = ends
    source.client().mset({b"{b}%s" % key[5:].rjust(5): value for key, value in KEYS.items()})
    assert len(cluster("rebalance", "--by", measure, "--threshold", 10, "--json")["moved"]) == 1
    assert (source.call("DBSIZE"), target.call("DBSIZE")) == (len(KEYS), len(KEYS))
    assert "Nothing to do" in cluster("rebalance", "--by", measure, "--threshold", 10)


def test_load_is_sampled_and_the_directive_put_back(cluster, ends, monkeypatch):
    source, target = ends
    target.call("CONFIG SET cluster-slot-stats-enabled yes")
    target.call("EVAL", "for i = 1, 300 do redis.call('GET', KEYS[1]) end", 1, "foo")  # Before the sample.

    async def work_instead(seconds):
        source.call("EVAL", "for i = 1, 100 do redis.call('GET', KEYS[1]) end", 1, "bar")

    monkeypatch.setattr("cluster_admin.remote.slot_stats.sleep", work_instead)
    (warning,) = cluster("rebalance", "--by", "load", "--json")["warnings"]
    assert warning.startswith(f"slot {SLOT} (")
    assert "100% of all) is too heavy" in warning
    assert [node.call("CONFIG GET cluster-slot-stats-enabled")[1] for node in ends] == [b"no", b"yes"]


def test_a_primary_that_gave_away_its_last_slot_stays_while_it_redirects_clients(cluster, ends, monkeypatch):
    source, target = ends
    client, replies, count_redirects = source.connect(), [], lingering._redirects

    async def ask_for_a_key_at_the_first_polls(peer):
        if len(replies) < 8:  # Which is for longer than it would linger unasked.
            replies.append(client("GET bar").message.split()[0])
        return await count_redirects(peer)

    monkeypatch.setattr(lingering, "POLL_S", 0.03)
    monkeypatch.setattr(lingering, "_redirects", ask_for_a_key_at_the_first_polls)
    result = cluster("del-node", at(source), "--linger", 0.1, "--json")
    assert replies == ["MOVED"] * 8
    assert (result["warnings"], [moved["atomic"] for moved in result["moved"]]) == ([], [True])
    assert (source.call("DBSIZE"), target.call("DBSIZE")) == (0, len(KEYS))
    assert "3 nodes" in cluster("check")
