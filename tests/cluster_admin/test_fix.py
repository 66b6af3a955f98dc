"""A reshard that goes key by key is cut short in each way, and `fix` or a second run mends it."""

import subprocess

import pytest

from cluster_admin.execute.slot_mover import SlotMover
from slotwise_kit.cluster.slots import key_slot
from tests.support.clusters import node_id
from tests.support.rig import Rig, at, spawn_admin
from tests.support.waiting import wait_for


@pytest.fixture(scope="module")
def cluster(module_servers):
    return Rig(module_servers).form(3, "--appendonly", "yes")


@pytest.fixture(autouse=True)
def _even_and_empty(cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # Where `fix` saves the copies that it drops.
    cluster("call", "FLUSHALL")
    cluster("reshard", "--to", at(cluster.nodes[0]), "--slots", "0-5460")


def copy_into(target, source, key):
    """Leave a key on both nodes, as a MIGRATE does that is cut before the source deletes it."""
    assert target.call("CLUSTER", "SETSLOT", key_slot(key), "IMPORTING", node_id(source)) == "OK"
    assert source.call("MIGRATE", "127.0.0.1", target.port, key, 0, 30000, "COPY") == "OK"


def total_keys(cluster):
    return sum(node.call("DBSIZE") for node in cluster.nodes)


def test_a_key_on_both_sides_keeps_the_value_that_clients_saw_last(cluster):
    source, target, _ = cluster.nodes
    source.call("MSET {bar}1 old {bar}2 only")
    copy_into(target, source, b"{bar}1")
    source.call("CLUSTER", "SETSLOT", key_slot(b"bar"), "MIGRATING", node_id(target))
    source.call("SET {bar}1 new")
    assert f"{at(source)} is still migrating slot 5061" in cluster("check", status=1)

    cluster("fix")
    assert target.call("MGET {bar}1 {bar}2") == [b"new", b"only"]
    assert (total_keys(cluster), cluster("check", "--json")["problems"]) == (2, [])


def test_stray_keys_go_home_without_overwriting_the_owners(cluster):
    owner, holder, _ = cluster.nodes
    owner.call("MSET {bar}1 old {bar}2 stray")
    copy_into(holder, owner, b"{bar}1")
    copy_into(holder, owner, b"{bar}2")
    holder.call("CLUSTER SETSLOT 5061 STABLE")
    owner.call("SET {bar}1 new")
    owner.call("DEL {bar}2")
    assert f"{at(holder)} holds 2 stray keys of slot 5061" in cluster("check", status=1)

    cluster("fix")
    assert owner.call("MGET {bar}1 {bar}2") == [b"new", b"stray"]
    assert (total_keys(cluster), cluster("check", "--json")["problems"]) == (2, [])


@pytest.mark.parametrize("move_goes_on", [True, False])
def test_a_copy_that_differs_is_saved_before_it_is_dropped(cluster, tmp_path, move_goes_on):
    owner, holder, _ = cluster.nodes
    owner.call("SET {bar}differs old EX 500")
    owner.call("SADD", "{bar}equal", *(f"member{number}" for number in range(600)))
    copy_into(holder, owner, b"{bar}differs")
    copy_into(holder, owner, b"{bar}equal")
    if not move_goes_on:
        holder.call("CLUSTER SETSLOT 5061 STABLE")
    owner.call("SET {bar}differs new")

    (tmp_path / "file").touch()
    assert "so both stay" in cluster("fix", "--save-dir", tmp_path / "file" / "folder", status=1)
    assert holder.call("CLUSTER COUNTKEYSINSLOT 5061") >= 1
    if not move_goes_on:
        holder.call("CLUSTER SETSLOT 5061 STABLE")
    (saved,) = cluster("fix", "--json")["saved_copies"]
    assert (saved["node"], saved["keys"]) == (at(holder), ["{bar}differs"])
    cluster.assert_holds({"{bar}differs": b"new"})

    cluster("import", saved["file"], "--replace")
    cluster.assert_holds({"{bar}differs": b"old"})
    assert total_keys(cluster) == 2


def test_a_move_whose_target_restarted_is_not_called_done(cluster, monkeypatch):
    target, hand_over = cluster.nodes[1], SlotMover._hand_over

    async def hand_over_and_restart(mover, slots):
        await hand_over(mover, slots)
        target.kill()
        target.start()

    monkeypatch.setattr(SlotMover, "_hand_over", hand_over_and_restart)
    output = cluster("reshard", "--to", at(target), "--slots", "5061", "--key-by-key", status=1)
    assert f"{at(target)} restarted during the move" in output
    wait_for(lambda: all(b"cluster_state:ok" in node.call("CLUSTER INFO") for node in cluster.nodes))


def test_a_slot_without_an_owner_gets_one(cluster):
    def forgotten_everywhere():
        for node in cluster.nodes:
            node.call("CLUSTER DELSLOTS 7")
        return all(b"cluster_slots_assigned:16383" in node.call("CLUSTER INFO") for node in cluster.nodes)

    wait_for(forgotten_everywhere)
    assert "no node owns slot 7" in cluster("status", status=1)
    cluster("fix")
    assert cluster("check", "--json")["ok"]


@pytest.mark.parametrize("victim", ["tool", "source", "target"])
def test_a_reshard_is_repaired_whoever_was_killed(cluster, victim):
    source, target, _ = cluster.nodes
    expected = {b"{bar}%d" % number: b"%d" % number for number in range(500)}
    source.client().mset(expected)
    move = ["--to", at(target), "--slots", "5061", "--key-by-key"]

    # The pause holds the move inside its first MIGRATE, so the kill always comes at the worst moment.
    assert target.call("CLIENT PAUSE 600000 WRITE") == "OK"
    with spawn_admin("reshard", *cluster.location, *move, stdin=subprocess.DEVNULL) as tool:
        wait_for(lambda: target.info("clients")["blocked_clients"] == "1")
        killed = {"tool": tool, "source": source, "target": target}[victim]
        killed.kill()
        if killed is not target:
            assert target.call("CLIENT UNPAUSE") == "OK"
    assert tool.returncode != 0
    if killed is not tool:
        killed.start()
        wait_for(lambda: all(b"cluster_state:ok" in node.call("CLUSTER INFO") for node in cluster.nodes))

    assert "still migrating slot 5061" in cluster("check", status=1)
    cluster("fix")
    assert cluster("check", "--json")["ok"]
    assert total_keys(cluster) == len(expected)
    cluster.assert_holds(expected)
