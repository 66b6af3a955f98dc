"""Scripted stories for the cluster protocol. The world checks its invariants throughout each."""

import pytest

from node.cluster.protocol.messages import FAIL, NO_ADDRESS, PFAIL
from node.cluster.protocol.operations import RefusedError
from tests.simulation.cluster_world import TIMEOUT_MS, ClusterWorld


def settled(*shape, **options):
    world = ClusterWorld(*shape, **options)
    world.settle()
    world.network.run(500)
    return world


def view(world, observer, subject_id):
    return world[observer].topology.members[subject_id]


def wait_until_serving(world, name):
    return world.network.run_until(lambda: world[name].serves_writes, 20 * TIMEOUT_MS)


def test_a_chain_of_meetings_becomes_a_full_mesh_with_distinct_epochs():
    world = ClusterWorld(6, 0, formed=False)
    for shard, name in enumerate(world.names):
        world[name].operate("add_slots", world.share_of_slots(shard))
        world[name].operate("meet", world.address(world.names[max(shard - 1, 0)]))
    world.invariants.epochs_are_unique = False
    world.settle()
    world.network.run_until(lambda: len({node.myself.config_epoch for node in world.running()}) == 6, 20_000)
    assert {len(node.topology.members) for node in world.running()} == {6}


def test_a_meeting_that_no_one_answers_is_given_up():
    world = ClusterWorld(2, 0, formed=False)
    world.network.crash("p1")
    world["p0"].operate("meet", world.address("p1"))
    assert "handshake" in world["p0"].cluster_nodes()
    world.network.run(2 * TIMEOUT_MS)
    assert len(world["p0"].topology.members) == 1


def test_one_primary_alone_cannot_fail_a_node():
    world = settled()
    world.network.cut("p0", "p1")
    world.network.cut("p1", "p0")
    world.network.run(10 * TIMEOUT_MS)
    assert view(world, "p0", world["p1"].myself.id).flags & (PFAIL | FAIL) == PFAIL
    assert world.invariants.promotions == []


def test_a_node_that_stood_still_does_not_blame_its_peers():
    world = settled()
    world.network.isolate("r0a", outbound=False)
    world.network.run(TIMEOUT_MS * 3 // 4)
    world.network.pause("r0a")
    world.network.run(5 * TIMEOUT_MS)
    world.network.resume("r0a")
    world.network.run(100)
    assert not any(member.is_failing for member in world["r0a"].topology.peers())


def test_a_dead_primary_is_replaced_and_comes_back_as_a_replica():
    world = settled()
    world.network.crash("p0")
    assert wait_until_serving(world, "r0a") < TIMEOUT_MS * 3 // 2 + 1000
    world.network.restart("p0")
    while world["p0"].myself.is_primary:
        assert not world["p0"].serves_writes
        world.network.run(1)
    world.settle()
    assert world["p0"].myself.primary.id == world["r0a"].myself.id


@pytest.mark.parametrize(("behind", "ahead"), [("r0a", "r0b"), ("r0b", "r0a")])
def test_the_replica_with_the_most_data_wins(behind, ahead):
    world = settled(3, 2)
    world.network.cut("p0", behind)
    world.network.run(400)
    world.network.crash("p0")
    wait_until_serving(world, ahead)
    world.settle()
    assert world.invariants.promotions == [ahead]


def test_a_primary_in_the_minority_stops_taking_writes():
    world = settled()
    world.network.isolate("p0", "r1a")
    assert world.network.run_until(lambda: not world["p0"].serves_writes, 5000) <= 2 * TIMEOUT_MS


def test_a_replica_that_was_cut_off_too_long_does_not_stand():
    world = settled(validity_factor=1, replication_ping_ms=1000)
    world.network.cut("p0", "r0a")
    world.network.run(5 * TIMEOUT_MS)
    world.network.crash("p0")
    world.network.run(10 * TIMEOUT_MS)
    assert world.invariants.promotions == []
    world["r0a"].operate("fail_over", True)
    wait_until_serving(world, "r0a")


def test_a_replica_that_never_synced_with_this_primary_does_not_stand():
    world = settled(validity_factor=0, allow_replica_migration=False)
    world.network.crash("r0a")
    world.network.crash("p0")
    world["r1a"].operate("replicate", view(world, "p1", world["r1a"].topology.owners()[0].id).id)
    world.network.run(10 * TIMEOUT_MS)
    assert world["r1a"].myself.primary.flags & FAIL
    assert world.invariants.promotions == []
    with pytest.raises(RefusedError, match="has not finished a sync"):
        world["r1a"].operate("fail_over", True)


@pytest.mark.parametrize("shards", [1, 3])
def test_a_primary_that_returns_at_once_without_its_data_is_replaced(shards):
    world = settled(shards, node_timeout_ms=15_000)
    offset = world.disks["r0a"].offset
    world.disks["p0"].lose_keys()
    world.network.restart("p0")
    assert wait_until_serving(world, "r0a") < 2000
    world.settle()
    assert world.disks["p0"].offset >= offset > 0


def test_an_empty_primary_yields_to_a_replica_that_restarted_from_its_log():
    world = settled(node_timeout_ms=15_000)
    world.disks["p0"].lose_keys()
    world.disks["r0a"].offset = 0
    world.network.restart("p0")
    world.network.restart("r0a")
    wait_until_serving(world, "r0a")


def test_a_primary_that_is_leaving_has_one_replica_take_over():
    world = settled(3, 2)
    while world["p0"].machine.handover.invite_successor():
        world.network.run(100)
    world.settle()
    assert len(world.invariants.promotions) == 1
    assert world["p0"].myself.is_replica


def test_a_primary_that_returns_at_once_with_its_data_keeps_its_slots():
    world = settled()
    world.network.restart("p0")
    assert wait_until_serving(world, "p0") <= 300
    assert world.invariants.promotions == []


def test_a_manual_failover_loses_no_write():
    world = settled()
    world["r0a"].operate("fail_over", False)
    while world["r0a"].myself.is_replica:
        last_written = world.disks["p0"].offset
        world.network.run(1)
    assert not world["p0"].serves_writes
    assert world.disks["r0a"].offset == last_written
    world.settle()


def test_a_manual_failover_that_cannot_win_lets_writes_resume():
    world = settled(node_timeout_ms=15_000)
    world.network.cut("r0a", "p1")
    world.network.cut("r0a", "p2")
    world["r0a"].operate("fail_over", False)
    world.network.run(1000)
    assert not world["p0"].serves_writes
    wait_until_serving(world, "p0")
    assert world.invariants.promotions == []


def test_shards_that_split_the_vote_soon_all_recover():
    world = settled(7, node_timeout_ms=15_000)
    for shard in range(3):
        world.network.crash(f"p{shard}")
        world[f"r{shard}a"].operate("fail_over", True)
    world.network.run(4000)
    assert sorted(world.invariants.promotions) == ["r0a", "r1a", "r2a"]


def test_a_vote_that_cannot_be_stored_is_not_cast():
    world = settled()
    world.disks["p1"].is_full = True
    world.network.crash("p0")
    world.network.run(10 * TIMEOUT_MS)
    assert world.invariants.promotions == []
    world.disks["p1"].is_full = False
    wait_until_serving(world, "r0a")


def test_a_promotion_that_could_not_be_saved_is_recalled_after_a_restart():
    world = settled()
    world["r0a"].operate("fail_over", True)
    world.disks["r0a"].is_full = True
    wait_until_serving(world, "r0a")
    world.settle()
    world.network.restart("r0a")
    assert world["r0a"].myself.is_replica
    world.settle()
    assert world["r0a"].serves_writes


@pytest.mark.parametrize("target", ["p1", "p2"], ids=["bumps its epoch", "has the greatest epoch"])
def test_an_import_that_could_not_be_saved_is_recalled_after_a_restart(target):
    world = settled()
    world.disks[target].is_full = True
    move_slot(world, 5, "p0", target)
    world.settle()
    world.network.restart(target)
    world.settle()
    assert world[target].topology.owner_of(5) is world[target].myself


def test_an_old_primary_cannot_take_its_slots_back_by_raising_its_epoch():
    world = settled()
    world.invariants.epochs_are_unique = False
    world.network.isolate("p0")
    wait_until_serving(world, "r0a")
    for _ in range(5):
        world["p0"].topology.bump_config_epoch()
    world.network.reconnect()
    world.settle()
    assert world["r0a"].myself.slots == world.share_of_slots(0)
    assert world.invariants.promotions == ["r0a"]


def test_in_sync_mode_only_a_takeover_promotes_and_it_needs_no_majority():
    world = settled(sync_durability=True)
    world.invariants.epochs_are_unique = False
    world.network.crash("p0")
    world.network.run(10 * TIMEOUT_MS)
    assert world.invariants.promotions == []
    world.network.crash("p1")
    world["r0a"].operate("take_over")
    world["r1a"].operate("take_over")
    world.settle()


def test_a_spare_replica_moves_to_a_primary_that_lost_its_own():
    world = settled(3, 2)
    world.network.crash("r0a")
    world.network.crash("r0b")
    world.network.run(15 * TIMEOUT_MS)
    followed = [node.myself.primary.id for node in world.running() if node.myself.primary]
    assert followed.count(world["p0"].myself.id) == 1


def test_a_forgotten_node_is_forgotten_by_all_and_not_gossiped_back():
    world = settled()
    forgotten = world["r2a"].myself.id
    world["p0"].operate("forget", forgotten)
    world.network.run(20 * TIMEOUT_MS)
    assert [node.name for node in world.running() if forgotten in node.topology.members] == ["r2a"]


def restart_all_at(world, ips):
    for name in world.names:
        world.network.crash(name)
    world.assign_ips(ips)
    world.network.heal()

    def all_know_the_new_ips():
        views = (node.topology.members.values() for node in world.running())
        return all({member.address.ip for member in view} == set(ips) for view in views)

    world.network.run_until(all_know_the_new_ips, 5 * TIMEOUT_MS)
    world.settle()


def test_nodes_that_all_come_back_with_new_ips_find_each_other_by_name():
    restart_all_at(settled(named=True), [f"10.9.9.{number}" for number in range(6)])


@pytest.mark.parametrize("named", [True, False])
def test_nodes_that_come_back_with_swapped_ips_sort_themselves_out(named):
    world = settled(named=named)
    ips = list(world.ips.values())
    restart_all_at(world, ips[1:] + ips[:1])
    assert world.invariants.promotions == []


def test_a_primary_whose_address_a_blank_node_took_is_failed_over():
    world = settled()
    old_id = world["p0"].myself.id
    world.disks["p0"].lose_keys()
    world.disks["p0"].nodes_conf = None
    world.invariants = type(world.invariants)()
    world.network.restart("p0")
    wait_until_serving(world, "r0a")
    assert view(world, "p1", old_id).flags & NO_ADDRESS


def test_a_migration_goes_on_with_the_successor_of_its_target():
    world = settled()
    world["p0"].operate("start_migrating", 5, world["p1"].myself.id)
    world.network.crash("p1")
    wait_until_serving(world, "r1a")
    world.settle()
    assert world["p0"].topology.migrating[5].id == world["r1a"].myself.id


def move_slot(world, slot, source, target):
    world[target].operate("start_importing", slot, world[source].myself.id)
    world[source].operate("start_migrating", slot, world[target].myself.id)
    world[target].operate("give_slot", slot, world[target].myself.id, True)


def test_a_source_that_raises_its_epoch_before_it_hears_of_a_move_does_not_win_the_slot_back():
    world = settled()
    world.invariants.epochs_are_unique = False
    move_slot(world, 5, "p0", "p1")
    for _ in range(3):
        world["p0"].topology.bump_config_epoch()
    world.network.run(3 * TIMEOUT_MS)
    world.settle()
    assert world["p2"].topology.owner_of(5).id == world["p1"].myself.id


def test_a_slot_being_imported_passes_to_the_successor_of_its_source():
    world = settled()
    world["p1"].operate("start_importing", 5, world["p0"].myself.id)
    world.network.crash("p0")
    wait_until_serving(world, "r0a")
    world.settle()
    topology = world["p1"].topology
    assert topology.owner_of(5).id == topology.importing[5].id == world["r0a"].myself.id


def test_a_slot_can_be_moved_straight_back():
    world = settled()
    move_slot(world, 5, "p0", "p1")
    world["p0"].operate("give_slot", 5, world["p1"].myself.id, False)
    world.invariants.epochs_are_unique = False
    move_slot(world, 5, "p1", "p0")
    world.network.run(3 * TIMEOUT_MS)
    world.settle()
    assert world["p2"].topology.owner_of(5).id == world["p0"].myself.id


def test_a_slot_moved_back_and_then_seized_at_once_starts_no_endless_bidding():
    world = settled()
    world.invariants.epochs_are_unique = False
    for source, target in (("p0", "p1"), ("p1", "p0")):
        move_slot(world, 5, source, target)
        world[source].operate("give_slot", 5, world[target].myself.id, False)
    world["p1"].topology.bump_config_epoch()
    world["p1"].operate("give_slot", 5, world["p1"].myself.id, False)
    world.network.run(3 * TIMEOUT_MS)
    assert len({world[name].topology.owner_of(5).id for name in ("p0", "p1", "p2")}) == 1
    assert world["p1"].myself.config_epoch < 20


def test_a_forgotten_node_that_is_met_again_rejoins():
    world = settled(2, 1)
    world.invariants.epochs_are_unique = False
    returning = world["r1a"]
    world["p0"].operate("forget", returning.myself.id)
    world.network.run(2 * TIMEOUT_MS)
    returning.disk.lose_keys()
    returning.operate("reset", False)
    returning.operate("meet", world.address("p0"))
    world.settle(limit_timeouts=70)
