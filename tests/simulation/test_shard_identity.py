"""A shard stays one shard, and its open slots follow its primary, however late the news of it comes."""

import pytest

from node.cluster.protocol import nodes_conf
from tests.simulation.cluster_world import TIMEOUT_MS, ClusterWorld


def synced_world():
    world = ClusterWorld(sync_durability=True, allow_replica_migration=False)
    world.invariants.epochs_are_unique = False  # A takeover asks no one.
    world.settle()
    return world


def forget_shard_id(world, observer, primary):
    """As if the observer had never had a heartbeat from that primary."""
    topology = world[observer].topology
    member = topology.members[world[primary].myself.id]
    topology.set_shard(topology.shard_of(member), member.id)


def replace_primary(world, primary, replica):
    world.network.crash(primary)
    world[replica].operate("take_over")
    world.settle()


@pytest.mark.parametrize("seed", range(10))
def test_a_node_knows_the_shard_of_everyone_who_has_answered_it(seed):
    world = ClusterWorld(4, 0, seed, formed=False, node_timeout_ms=15 * TIMEOUT_MS)
    for name in world.names[1:]:
        world[name].operate("meet", world.address("p0"))
    shard_ids = {node.myself.id: node.myself.shard_id for node in world.running()}
    for _ in range(200):
        world.network.run(10)
        answered = [peer for node in world.running() for peer in node.topology.peers() if peer.pong_at_ms]
        assert all(peer.shard_id == shard_ids[peer.id] for peer in answered)
    assert len(answered) == 4 * 3


def test_a_change_to_a_nodes_own_shard_id_is_saved_at_once():
    world = synced_world()
    forget_shard_id(world, "r1a", "p1")
    assert world["r1a"].machine.finish().must_save


@pytest.mark.parametrize("ignorant", ["r1a", "p0"])
def test_a_migration_follows_a_successor_whose_shard_one_side_knows_by_a_stand_in(ignorant):
    world = synced_world()
    world["p0"].operate("start_migrating", 5, world["p1"].myself.id)
    forget_shard_id(world, ignorant, "p1")
    world.network.isolate("p1")
    world["r1a"].operate("take_over")
    world.network.run(TIMEOUT_MS)
    assert world["p0"].topology.migrating[5].id == world["r1a"].myself.id


def test_an_old_primary_follows_a_successor_that_never_learned_the_shard_id():
    world = synced_world()
    world.network.isolate("p1")
    world.network.run(100)
    forget_shard_id(world, "r1a", "p1")
    replace_primary(world, "p1", "r1a")
    world.network.heal()
    world.settle()
    assert world["p1"].myself.primary.id == world["r1a"].myself.id


def test_a_migration_follows_a_successor_whose_promotion_is_first_heard_from_others():
    world = synced_world()
    source, heir = world["p0"], world["r1a"].myself
    source.operate("start_migrating", 5, world["p1"].myself.id)
    world.network.cut("r1a", "p0")
    world.network.run(100)
    gossiped = source.topology.members[heir.id]
    gossiped.primary, gossiped.shard_id = None, heir.id
    world.network.crash("p1")
    world["r1a"].operate("take_over")
    source.machine._ownership.hear_update(heir.claim())
    world.network.reconnect()
    world.settle()
    assert source.topology.migrating[5] is gossiped


def test_a_replica_that_is_told_late_of_a_migration_takes_the_successor_of_its_target():
    world = synced_world()
    target_id = world["p1"].myself.id
    replace_primary(world, "p1", "r1a")
    world["r0a"].operate("mirror_open_slot", 5, target_id, True)
    assert world["r0a"].topology.migrating[5].id == world["r1a"].myself.id


def test_a_replica_keeps_a_migration_to_a_node_that_it_has_yet_to_hear_of():
    world = synced_world()
    replica, target = world["r0a"], world["p1"].myself
    replica.machine._gossip.drop(replica.topology.members[target.id])
    replica.operate("mirror_open_slot", 5, target.id, True)
    assert nodes_conf.load(replica.disk.nodes_conf).migrating[5].id == target.id
    world.settle()
    assert replica.topology.migrating[5].address == world.address("p1")
