from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cluster_admin.errors import AdminError
from cluster_admin.execute.slot_mover import batches
from cluster_admin.model.moves import Move
from cluster_admin.model.slots import ALL_SLOTS, parse_slots
from cluster_admin.plans import membership, resharding
from cluster_admin.plans.create import plan_create
from cluster_admin.plans.repair import after, plan_fix
from cluster_admin.plans.steps import AssignSlots, Replicate
from cluster_admin.plans.watches import plan_watches
from tests.support.topologies import joined, member, sentinel, texts, three_shards

SETTLE = "Wait until all nodes agree"


def sizes_after(topology, goal):
    result = after(topology, resharding.plan_moves(topology, goal).steps)
    assert result.covered == ALL_SLOTS
    assert resharding.plan_moves(result, goal).steps == [], "a second run must move nothing"
    return [len(primary.slots) for primary in result.primaries]


@settings(max_examples=30)
@given(st.permutations("aabbcc") | st.permutations("aaabbb") | st.permutations("aaabbbccc"))
def test_no_replica_shares_a_host_with_its_primary(hosts):
    nodes = [member(port, host=host) for port, host in enumerate(hosts, start=1)]
    steps = plan_create(nodes, replicas=len(hosts) // 3 - 1).steps
    pairs = [step for step in steps if isinstance(step, Replicate)]
    assert len(pairs) == len(hosts) - 3
    assert all(step.node.inner.ip != step.primary.inner.ip for step in pairs)
    assert sorted(slot for step in steps if isinstance(step, AssignSlots) for slot in step.slots) == sorted(
        ALL_SLOTS
    )


def test_create_goes_on_from_where_it_stopped():
    nodes = [member(1, "0-5460", config_epoch=1), member(2, config_epoch=2), member(3, config_epoch=3)]
    assert texts(plan_create(nodes, replicas=0)) == [
        "Give slots 5461-10922 to h:2",
        "Give slots 10923-16383 to h:3",
        "Connect all 3 nodes to each other",
        SETTLE,
    ]


def test_create_leaves_a_formed_cluster_as_it_is_after_a_failover():
    topology = joined(member(1, of=3), member(2, "0-99", keys=5), member(3, "100-16383"), member(4, of=2))
    assert texts(plan_create(topology.members, replicas=1)) == [SETTLE]


@pytest.mark.parametrize(
    ("third", "reason"),
    [
        (member(3, keys=2), "h:3 holds 2 keys"),
        (member(3, "7"), "h:3 already owns slot 7"),
        (member(1, host="alias"), "h:1 and alias:1 are the same node"),
        (joined(member(3), member(9)).members[0], "h:3 is in a cluster with h:9"),
    ],
)
def test_create_refuses_a_node_that_is_in_use(third, reason):
    with pytest.raises(AdminError, match=reason):
        plan_create([member(1), member(2), third], replicas=0)


def test_create_refuses_replicas_that_could_never_be_promoted():
    with pytest.raises(AdminError, match="at least 6 nodes, not 5"):
        plan_create([member(port) for port in range(1, 6)], replicas=1)


@settings(max_examples=20)
@given(st.lists(st.sampled_from([0, 0.5, 1, 3]), min_size=4, max_size=4).filter(any))
def test_rebalance_follows_the_weights(weights):
    goal = resharding.is_balanced({f"h:{port}": weight for port, weight in enumerate(weights, start=1)})
    for size, weight in zip(sizes_after(three_shards(member(4)), goal), weights, strict=True):
        assert abs(size - 16384 * weight / sum(weights)) < 1


def test_reshard_takes_from_the_fullest_or_the_named():
    topology = joined(member(1, "0-9999"), member(2, "10000-16383"), member(3))
    assert sizes_after(topology, resharding.owns_total("h:3", 4000)) == [6192, 6192, 4000]
    assert sizes_after(topology, resharding.owns_total("h:3", 4000, ["h:2"])) == [10000, 2384, 4000]
    assert sizes_after(topology, resharding.owns_slots("h:3", parse_slots("9990-10004"))) == [9990, 6379, 15]
    with pytest.raises(AdminError, match="own only 6384"):
        resharding.plan_moves(topology, resharding.owns_total("h:3", 7000, ["h:2"]))


def test_no_slot_moves_while_a_primary_is_down():
    topology = joined(member(1, "0-99"), member(2, "100-16383", down=True), member(3))
    with pytest.raises(AdminError, match="h:2 owns slots and is down"):
        resharding.plan_moves(topology, resharding.is_balanced({}))


@pytest.mark.parametrize(
    ("source_marks", "target_marks"),
    [({5: "id-2"}, {5: "id-1"}), ({}, {5: "id-3"}), ({5: "id-4"}, {})],
    ids=["both marked", "source failed over", "target failed over"],
)
def test_fix_carries_a_cut_move_forward(source_marks, target_marks):
    topology = joined(
        member(1, "0-99", migrating=source_marks),
        member(2, "100-16383", importing=target_marks),
        member(3, of=1),
        member(4, of=2),
    )
    assert texts(plan_fix(topology, {"id-2": {5: 1}})) == ["Move slot 5 (1) from h:1 to h:2", SETTLE]


def test_fix_brings_stray_keys_home_and_gives_a_lost_slot_to_the_node_with_its_keys():
    topology = joined(member(1, "0-99"), member(2, "101-16383"))
    assert texts(plan_fix(topology, {"id-2": {5: 1, 100: 9}, "id-1": {100: 2}})) == [
        "Give slot 100 to h:2",
        SETTLE,
        "Move the keys of slot 5 from h:2 to their owner h:1",
        "Move the keys of slot 100 from h:1 to their owner h:2",
        SETTLE,
    ]


def test_fix_does_not_abandon_keys_on_a_target_that_is_down():
    topology = joined(member(1, "0-16383", migrating={5: "id-2"}), member(2, down=True))
    with pytest.raises(AdminError, match="may hold some keys"):
        plan_fix(topology, {})
    with pytest.raises(AdminError, match="--accept-data-loss"):
        membership.plan_del_node(topology, topology.find("h:2"))


def test_a_dead_primary_is_removed_only_when_its_loss_is_accepted():
    topology = joined(member(1, "0-99"), member(2, "100-16383", down=True))
    with pytest.raises(AdminError, match="--accept-data-loss"):
        membership.plan_del_node(topology, topology.find("h:2"))
    plan = membership.plan_del_node(topology, topology.find("h:2"), accept_data_loss=True)
    assert "h:2 is down and keeps its nodes.conf; if it returns, send it CLUSTER RESET HARD" in plan.warnings
    assert texts(plan) == ["Make every other node forget h:2"]
    assert plan.touches_data


def test_a_dead_primary_is_not_removed_while_a_replica_has_its_data():
    topology = joined(member(1, "0-99"), member(2, "100-16383", down=True), member(3, of=2))
    with pytest.raises(AdminError, match="h:3 has its data"):
        membership.plan_del_node(topology, topology.find("h:2"), accept_data_loss=True)


def test_a_new_replica_goes_to_the_barest_shard_on_another_host():
    topology = joined(member(1, "0-9"), member(2, "10-19"), member(3, "20-16383", host="z"), member(4, of=1))
    plan = membership.plan_add_replica(topology, member(5), None)
    assert "Make h:5 a replica of z:3" in texts(plan)
    assert not plan.touches_data


def test_sentinels_are_brought_to_one_name_for_each_shard_and_keep_their_other_work():
    topology = three_shards(member(4, of=1))
    views = [sentinel(1, shard_1=4, shard_2=99, mine=2), sentinel(2, shard_1=1, spare=4, mine=2)]
    plan = plan_watches(topology.shards, views)
    assert texts(plan) == ["Have sentinel s:2 stop watching spare", "Have 2 sentinels watch h:3 as shard-3"]
    assert (plan.steps[1].quorum, plan.steps[1].down_after_ms) == (2, 1500)


def test_the_emptiest_slot_goes_first_and_a_full_one_alone():
    assert list(batches({1: 1, 2: 0, 3: 1, 4: 9000, 5: 0, 6: 1})) == [[2], [1, 3], [4], [5, 6]]


def test_the_last_live_copy_of_a_shard_is_not_removed_by_accident():
    topology = joined(member(1, "0-99"), member(2, "100-16383", down=True), member(3, of=2))
    with pytest.raises(AdminError, match="last live copy"):
        membership.plan_del_node(topology, topology.find("h:3"))


def test_create_replaces_the_watches_of_an_earlier_cluster_on_the_same_addresses():
    steps = texts(plan_create([member(1), member(2)], 0, [sentinel(1, shard_1=2, other=99)]))
    assert [step for step in steps if "watch" in step] == [
        "Have sentinel s:1 stop watching shard-1",
        "Have sentinel s:1 watch h:1 as shard-1",
        "Have sentinel s:1 watch h:2 as shard-2",
    ]


def test_removing_an_emptied_primary_in_a_second_run_still_ends_the_watch_on_its_shard():
    topology = three_shards(member(4, of=1))
    plan = membership.plan_del_node(topology, topology.find("h:4"), [sentinel(1, shard_4=4, shard_1=1)])
    assert [text for text in texts(plan) if "watch" in text] == ["Have sentinel s:1 stop watching shard-4"]


def test_fix_neither_adopts_a_slot_that_is_changing_hands_nor_opens_one_beside_a_move():
    move = Move("name", False, frozenset([100]), "id-1", "id-2", "taking-over")
    target = replace(member(2, "101-16383", info={"cluster_slot_moves_running": "1"}), moves=(move,))
    topology = joined(member(1, "0-99"), target)
    assert plan_fix(topology, {}).steps == []
    with pytest.raises(AdminError, match="h:2 needs a repair, but is in the middle of a slot move"):
        plan_fix(topology, {"id-2": {5: 1}})
