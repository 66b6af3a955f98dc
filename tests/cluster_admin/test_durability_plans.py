"""What the planners make of sync mode: no command trusts a node outside the set, or mixes modes unsaid."""

from dataclasses import replace

import pytest

from cluster_admin.data.owners import _owners
from cluster_admin.errors import AdminError
from cluster_admin.model.health import problems
from cluster_admin.plans.create import plan_create
from cluster_admin.plans.durability import check_sync_safety, plan_accept_loss, plan_set_durability
from cluster_admin.plans.membership import plan_add_primary, plan_add_replica, plan_del_node, plan_failover
from cluster_admin.plans.repair import plan_fix
from cluster_admin.plans.resharding import owns_slots, plan_moves
from cluster_admin.plans.steps import Plan
from tests.support.topologies import joined, member, sentinel, texts

ASYNC = {"replication_durability": "async"}


def synced(port, slots="", state=None, of=None, down=False, **info):
    """Nodes 1 and 2 are the members."""
    info |= {"replication_durability": "sync", "insync_copy_id": f"c{port}", "slave_repl_offset": str(port)}
    if state is not None:
        info |= {"insync_state": state, "insync_copies": "c2" if state == "excluded" else "c1,c2"}
    return (
        replace(member(port, slots, of=of, down=down), info={})
        if down
        else member(port, slots, of=of, info=info)
    )


def shard(state="leading", down=(), **info):
    return joined(
        synced(1, "0-16383", state, down=1 in down, **info),
        *(synced(port, of=1, down=port in down) for port in (2, 3)),
    )


def watching(**state):
    view = sentinel(1, shard_1=1)
    known = {"is_in_sync_mode": True, "in_sync_copies": frozenset({"c1", "c2"})}
    return [replace(view, watches=(replace(view.watches[0], **known | state),))]


def test_modes_are_not_mixed_by_create_or_add_node():
    with pytest.raises(AdminError, match="h:2 has 'replication-durability async'"):
        plan_create([synced(1), member(2)], 0, watching())
    with pytest.raises(AdminError, match="h:4 is in async mode, and the cluster in sync mode"):
        plan_add_primary(shard(), member(4))
    with pytest.raises(AdminError, match="h:4 is in sync mode, and the cluster in async mode"):
        plan_add_replica(joined(member(1, "0-16383")), synced(4), None)


def test_a_mixed_cluster_is_reported_by_every_command_and_no_key_leaves_sync_mode():
    topology = joined(synced(1, "0-16383", "leading"), synced(2, of=1), member(4))
    assert "async only on h:4" in problems(topology)[0]
    assert "async only on h:4" in check_sync_safety(Plan(), topology.members).warnings[0]
    with pytest.raises(AdminError, match="from h:1 in sync mode to h:4 in async mode"):
        check_sync_safety(plan_moves(topology, owns_slots("h:4", frozenset({1}))), topology.members)


@pytest.mark.parametrize("mode", ["force", "takeover"])
@pytest.mark.parametrize("down", [(), (1,)])
def test_only_a_takeover_promotes_a_node_outside_the_set_and_says_so(mode, down):
    topology = shard(down=down)
    assert texts(plan_failover(topology, topology.find("h:1"), mode, watching()))[:2] == [
        f"Promote h:2 ({mode})",
        "Wait until h:2 serves its slots",
    ]
    outsider = topology.find("h:3")
    if mode == "takeover":
        assert "it will serve no data" in plan_failover(topology, outsider, mode, watching()).warnings[0]
    else:
        with pytest.raises(AdminError, match="h:3 is not in the in-sync set"):
            plan_failover(topology, outsider, mode, watching())


def test_failover_says_when_it_cannot_tell_and_refuses_when_no_one_could_confirm():
    topology = shard(down=(1,))
    assert "cannot tell" in plan_failover(topology, topology.find("h:3"), "force").warnings[0]
    topology = shard(insync_stuck="1")
    assert any("is stuck" in problem for problem in problems(topology))
    with pytest.raises(AdminError, match="no sentinel could confirm h:2"):
        plan_failover(topology, topology.find("h:2"))
    with pytest.raises(AdminError, match="would stop without h:2"):
        plan_del_node(topology, topology.find("h:2"))


@pytest.mark.parametrize("topology", [shard("excluded"), shard(down=(1,))])
def test_del_node_does_not_erase_the_last_member(topology):
    with pytest.raises(AdminError, match="last live node with every acknowledged write"):
        plan_del_node(topology, topology.find("h:2"), watching())
    assert plan_del_node(topology, topology.find("h:3"), watching()).steps


def test_an_excluded_primary_is_not_copied_repaired_or_set_free():
    with pytest.raises(AdminError, match="not in the in-sync set"):
        _owners(shard("excluded"))
    with pytest.raises(AdminError, match="not in the in-sync set"):
        plan_set_durability(shard("excluded"), "async", watching())
    topology = joined(synced(1, "0-99", "excluded"))
    with pytest.raises(AdminError, match="not in the in-sync set"):
        check_sync_safety(plan_fix(topology, {}), topology.members)


def test_replicas_enter_sync_mode_first_and_leave_it_last():
    topology = joined(member(1, "0-16383", info=ASYNC), member(2, of=1, info=ASYNC))
    assert [step.nodes[0].id for step in plan_set_durability(topology, "sync", watching()).steps[:2]] == [
        "id-2",
        "id-1",
    ]
    assert [step.nodes[0].id for step in plan_set_durability(topology, "async", []).steps[:2]] == [
        "id-1",
        "id-2",
    ]


@pytest.mark.parametrize(
    ("topology", "sentinels", "reason"),
    [
        (shard(), [], "needs sentinels"),
        (shard(), [sentinel(1)], "does not watch h:1"),
        (shard(down=(3,)), watching(), "h:3 is down"),
        (joined(member(1, "0-16383")), watching(), "not a Slotwise node"),
    ],
)
def test_sync_mode_is_not_turned_on_where_it_would_stop_the_cluster(topology, sentinels, reason):
    with pytest.raises(AdminError, match=reason):
        plan_set_durability(topology, "sync", sentinels)


def test_a_loss_is_accepted_only_where_there_is_one():
    def first_step(topology, name, force=False, **state):
        return texts(plan_accept_loss(topology, name, watching(**state), force))[:1]

    assert first_step(shard(), "shard-1") == first_step(shard(), "h:1") == []
    with pytest.raises(AdminError, match="h:1 serves the shard"):
        first_step(shard(), "h:3", force=True)
    with pytest.raises(AdminError, match="h:2 is in the in-sync set and alive"):
        first_step(shard(down=(1,)), "h:3")
    with pytest.raises(AdminError, match="not in sync mode"):
        first_step(shard(down=(1,)), "h:3", is_in_sync_mode=False)
    go_on_with = "Have shard-1 go on with the data of h:{}".format
    assert first_step(shard(down=(1,)), "h:3", force=True) == [go_on_with(3)]
    assert first_step(shard(down=(1, 2)), "shard-1") == [go_on_with(3)]
    assert first_step(shard(down=(1,)), "h:1", lacks_voters=True) == [go_on_with(2)]
    assert first_step(shard(insync_stuck="1"), "h:1") == [go_on_with(1)]
    plan = plan_accept_loss(shard(insync_stuck="1"), "h:1", [*watching(), sentinel(2)], force=False)
    assert texts(plan)[:2] == ["Have sentinel s:2 watch h:1 as shard-1", go_on_with(1)]
