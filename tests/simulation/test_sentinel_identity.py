"""Members are known by who they are and by their history, whatever happens to their addresses."""

import pytest

from sentinel.core.group import Mode
from sentinel.core.staleness import waiting_candidates
from tests.simulation.cluster_world import TIMEOUT_MS, ClusterWorld
from tests.simulation.sentinel_roaming import STRANGER, RoamingWorld
from tests.simulation.sentinel_world import DOWN_AFTER_MS, WatchedCluster


def settled(world):
    world.settle()
    world.network.run(1500)
    return world


def listed_ips(group):
    return sorted(node.address.host for node in group.nodes)


def lose_two_primaries(world, first, second, *absent):
    """`second` replaces `first` and dies. Then `first` returns, with the replicas that missed it all."""
    for name in (first, *absent):
        world.network.crash(name)
    world.network.run_until(lambda: world.count("+promoted-slave"), 10_000)
    world.network.run(1000)
    world.network.crash(second)
    for name in (first, *absent, *world.saved):
        world.network.restart(name)
    world.network.run(8 * DOWN_AFTER_MS)


@pytest.mark.parametrize("change", ["announce_another_address", "move"])
def test_a_replica_is_listed_once_under_its_new_address(change):
    world = settled(RoamingWorld(replicas=1))
    getattr(world, change)("n1")
    world.network.run(6000)
    assert {tuple(listed_ips(group)) for group in world.groups("main")} == {("10.0.0.1", "10.0.1.1")}


def test_a_primary_is_found_at_its_new_address_through_a_replica_and_the_others_are_sent_there():
    world = settled(RoamingWorld(quorum=4))  # No failover can help.
    world.move("n0")
    world["n1"].follow(world.ips["n0"], "operator")
    world.settle()
    assert {group.primary.address.host for group in world.groups("main")} == {world.ips["n0"]}
    assert world.count("+switch-master") == 3


def test_a_sentinel_that_cannot_reach_the_announced_address_uses_its_own():
    world = settled(RoamingWorld(replicas=1))
    world.network.crash("s0")
    world.announce_another_address("n1")
    world.network.run(6000)
    world.network.crash("n0")
    world.network.run_until(lambda: world.named_primaries("main") == {"n1"}, 10_000)
    world["s1"].machine.groups["main"].primary.address = (
        world["s1"].machine.groups["main"].primary.address._replace(host="10.9.9.9")
    )
    world.network.crash("s2")
    world.network.restart("s0")
    world.network.run(3000)
    group = world["s0"].machine.groups["main"]
    assert (group.primary.address.host, listed_ips(group)) == ("10.0.0.2", ["10.0.0.1", "10.0.0.2"])


def test_a_sentinel_that_missed_a_failover_and_a_swap_of_addresses_names_the_right_node():
    world = settled(RoamingWorld())
    world.network.crash("s0")
    world.network.crash("n0")
    world.settle()
    (heir,) = world.primaries()
    for name in ("s1", "s2"):
        world[name].machine.groups["main"].settings.quorum = 4
    world.swap("n1", "n2")
    world.settle()
    world.network.restart("s0")
    world.settle()
    assert world.primaries() == [heir]


@pytest.mark.parametrize("displaced", ["n0", "n2"])
def test_a_stranger_is_reported_and_left_alone_and_the_member_is_taken_back(displaced):
    world = settled(RoamingWorld())
    world.displace(displaced)
    world.network.run(3000)
    world.network.restart("s0")
    world.network.run(12_000)
    assert world.count("+stranger") == 4
    assert (world[STRANGER].follows, world.folders[STRANGER].data.family) == (None, "theirs")
    assert len(world.primaries()) == 1
    world.give_addresses_back()
    world.network.restart(displaced)
    world.settle()


@pytest.mark.parametrize("can_rewrite_config", [True, False])
def test_a_deposed_primary_waits_for_its_successor_and_is_a_candidate_once_it_has_synced(can_rewrite_config):
    world = settled(RoamingWorld(can_rewrite_config=can_rewrite_config))
    lose_two_primaries(world, "n0", "n1", "n2")
    assert world.named_primaries("main") == {"n1"}
    assert [len(waiting_candidates(group)) for group in world.groups("main")] == [2, 2, 2]
    assert not world.request_failover("s0", "main", Mode.PLANNED)
    world.network.restart("n1")
    world.settle()
    assert world.primaries() == ["n1"]
    world.network.crash("n1")
    world.network.crash("n2")
    world.settle()
    assert world.primaries() == ["n0"]


@pytest.mark.parametrize("how", ["force", "setting", "wipe"])
def test_a_deposed_primary_is_promoted_when_its_successors_writes_are_given_up_or_gone(how):
    world = settled(RoamingWorld(replicas=1))
    lose_two_primaries(world, "n0", "n1")
    world.is_forced = True
    if how == "force":
        world.network.run_until(lambda: world.request_failover("s0", "main", Mode.FORCED), 2000)
    elif how == "setting":
        for group in world.groups("main"):
            group.settings.allow_stale_promotion = True
    else:
        world.folders["n1"].wipe()
        world.network.restart("n1")
    world.network.run_until(lambda: world.named_primaries("main") == {"n0"}, 10_000)
    world.network.heal()
    world.settle()
    assert (world.primaries(), world.folders["n1"].data.family) == (["n0"], "ours")


def test_sentinels_find_every_shard_after_all_addresses_have_changed_hands():
    world = settled(WatchedCluster(node_timeout_ms=5 * DOWN_AFTER_MS))
    names = world.cluster.names
    world.readdress({name: world.ips[names[index - 3]] for index, name in enumerate(names)})
    world.settle()


@pytest.mark.parametrize("is_forced", [False, True])
def test_sentinels_promote_a_shards_deposed_primary_only_by_force(is_forced):
    world = settled(WatchedCluster(replicas=2, node_timeout_ms=3 * DOWN_AFTER_MS, validity_factor=0))
    lose_two_primaries(world, "p0", "r0a", "r0b")
    assert world.cluster.invariants.promotions == ["r0a"]
    if is_forced:
        world.network.run_until(lambda: world.request_failover("s0", "p0", Mode.FORCED), 2000)
        world.network.run(2000)
    world.network.heal()
    world.settle()
    assert world["r0a"].myself.is_primary != is_forced


@pytest.mark.parametrize("is_allowed", [False, True])
def test_a_clusters_own_election_passes_over_replicas_that_never_synced_with_the_primary(is_allowed):
    world = settled(ClusterWorld(3, 2, validity_factor=0, allow_stale_promotion=is_allowed))
    for name in ("p0", "r0b"):
        world.network.crash(name)
    world.network.run_until(lambda: world["r0a"].serves_writes, 20 * TIMEOUT_MS)
    world.network.run(500)
    world.network.crash("r0a")
    for _ in range(2):  # The second restart finds the mark in nodes.conf.
        for name in ("p0", "r0b"):
            world.network.restart(name)
        world.network.run(6 * TIMEOUT_MS)
    assert (world.invariants.promotions == ["r0a"]) != is_allowed
    world.network.heal()
    world.settle()
    assert not any(node.topology.is_stale for node in world.running())


def test_a_stale_replica_takes_over_from_a_primary_that_came_back_empty():
    world = settled(ClusterWorld(3, 1))
    world.network.crash("p0")
    world.network.run_until(lambda: world["r0a"].serves_writes, 20 * TIMEOUT_MS)
    world.network.run(500)
    world.network.crash("r0a")
    world.network.restart("p0")
    world.network.run(3 * TIMEOUT_MS)
    world.disks["r0a"].lose_keys()
    world.network.restart("r0a")
    world.settle()
    assert world["p0"].myself.is_primary
