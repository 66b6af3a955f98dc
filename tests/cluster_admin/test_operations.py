"""Operations on one shared cluster. Each test leaves it whole."""

import itertools
import os
import pty
import re
import subprocess

import pytest

from tests.support.clusters import wait_until_settled
from tests.support.rig import Rig, Writer, admin, at, spawn_admin
from tests.support.sentinels import CALM_TIMING
from tests.support.waiting import wait_for


@pytest.fixture(scope="module")
def cluster(module_servers):
    return Rig(module_servers).form(3, replicas=1, sentinels=3)


def watched(cluster):
    return [sentinel["watches"] for sentinel in cluster("status", "--json")["sentinels"]]


def slot_counts(cluster):
    shards = cluster("status", "--json")["shards"]
    return sorted(sum(last - first + 1 for first, last in shard["slots"]) for shard in shards)


def test_status_finds_the_whole_cluster_and_its_sentinels_from_one_node(cluster):
    for sentinel in cluster.sentinels:  # In a cluster that has settled, they seldom greet unasked.
        assert sentinel.call("SENTINEL DEBUG publish-period 600000") == "OK"
    status = admin("status", at(cluster.nodes[4]), "--json")
    for sentinel in cluster.sentinels:
        assert sentinel.call("SENTINEL", "DEBUG", *CALM_TIMING) == "OK"
    assert [shard["name"] for shard in status["shards"]] == ["shard-1", "shard-2", "shard-3"]
    assert [[node["role"] for node in shard["nodes"]] for shard in status["shards"]] == [
        ["primary", "replica"]
    ] * 3
    assert {sentinel["address"] for sentinel in status["sentinels"]} == set(map(at, cluster.sentinels))
    assert all(at(node) in cluster("status") for node in cluster.nodes)


def test_create_on_a_formed_cluster_only_checks_it(cluster):
    assert [step["step"] for step in cluster("create", "--json")["steps"]] == ["Settle", "AwaitSentinels"]


def test_call_shows_each_reply_as_text_and_fails_if_a_node_does(cluster):
    assert list(cluster("call", "--json", "--primaries", "ECHO", "-x")["replies"].values()) == ["-x"] * 3
    assert cluster("call", "ECHO", "[red]\x1b[2J").count('"[red]\\x1b[2J"') == 6
    assert "MOVED" in cluster("call", "GET", "key", status=1)


def test_fix_gives_a_sentinel_back_the_shard_that_it_lost(cluster):
    assert cluster.sentinels[1].call("SENTINEL REMOVE shard-2") == "OK"
    assert f"sentinel {at(cluster.sentinels[1])} does not watch" in cluster("check", status=1)
    cluster("fix")
    assert watched(cluster) == [["shard-1", "shard-2", "shard-3"]] * 3
    assert "Nothing to do" in cluster("fix")


def test_on_a_terminal_data_moves_only_after_a_yes(cluster):
    before = slot_counts(cluster)
    ours, theirs = pty.openpty()
    try:
        move = ["reshard", *cluster.location, "--to", at(cluster.nodes[1]), "--slots", "0-9"]
        with spawn_admin(*move, stdin=theirs, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:
            os.write(ours, b"n\n")
            output = process.communicate()[0].decode()
    finally:
        os.close(ours)
        os.close(theirs)
    assert "1. Move slots 0-9" in output
    assert "declined" in output
    assert (process.returncode, slot_counts(cluster)) == (1, before)


@pytest.mark.timeout(900)
def test_growing_to_four_shards_and_back_under_writes_loses_nothing_and_shows_no_error(cluster):
    expected = cluster.fill(2000)
    primary, replica = cluster.start_nodes(2)
    with Writer(cluster.client()) as writer:
        cluster("add-node", at(primary))
        cluster("add-node", at(replica), "--replica")
        cluster("reshard", "--to", at(primary), "--total", 200, "--key-by-key")
        assert "MIGRATE" not in cluster("rebalance")
        assert slot_counts(cluster) == [4096] * 4
        assert watched(cluster) == [["shard-1", "shard-2", "shard-3", "shard-4"]] * 3
        assert "Nothing to do" in cluster("rebalance")

        cluster("rebalance", "--weight", f"{at(primary)}=0.04")
        cluster("del-node", at(primary), "--key-by-key", "--linger", 0)
        cluster("del-node", at(replica), "--linger", 0)
        assert "Nothing to do" in cluster("del-node", at(replica))
    assert writer.errors == []
    assert slot_counts(cluster) == [5461, 5461, 5462]
    assert watched(cluster) == [["shard-1", "shard-2", "shard-3"]] * 3
    assert (primary.call("DBSIZE"), replica.call("DBSIZE")) == (0, 0)
    cluster.assert_holds(expected | writer.acknowledged)
    assert "6 nodes and 3 sentinels" in cluster("check")


def test_failover_under_writes_swaps_the_roles_and_loses_nothing(cluster):
    old, new = (node["address"] for node in cluster("status", "--json")["shards"][0]["nodes"])
    cluster("call", "--primaries", "FLUSHALL")
    with Writer(cluster.client()) as writer:
        cluster("failover", old)
    wait_until_settled(cluster.nodes)  # The old primary connects to the new one a moment later.
    assert [node["address"] for node in cluster("status", "--json")["shards"][0]["nodes"]] == [new, old]
    assert writer.errors == []
    cluster.assert_holds(writer.acknowledged)


def test_top_shows_the_shards_and_what_the_sentinels_report(cluster, tmp_path):
    numbers = itertools.count(1)

    def cause_one_event_on_every_sentinel():
        command = f"SENTINEL SET shard-1 parallel-syncs {next(numbers)}"
        return [sentinel.call(command) for sentinel in cluster.sentinels]

    picture = tmp_path / "top.svg"
    arguments = ["top", *cluster.location, "--svg", picture]
    with spawn_admin(*arguments, "--frames", 3, "--interval", 1, stdout=subprocess.PIPE, text=True) as top:
        wait_for(lambda: cause_one_event_on_every_sentinel() and top.poll() is not None)
        printed = top.stdout.read()
    assert "6/6 nodes up" in printed
    assert all(at(server) in printed for server in cluster.nodes + cluster.sentinels)
    events = re.findall(r"parallel-syncs (\d+)", printed)
    assert 0 < len(events) == len(set(events))
    assert "shard-3" in picture.read_text()
