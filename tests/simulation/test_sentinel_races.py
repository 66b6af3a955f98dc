"""Two or three faults at once, each of which hides from the sentinels what another has done."""

from tests.simulation.sentinel_roaming import RoamingWorld
from tests.simulation.sentinel_world import DOWN_AFTER_MS
from tests.simulation.test_sentinel_identity import settled


def replace_first_primary(world, *absent):
    """Crash `n0` and the others named, and return its successor once that has been written to."""
    for name in ("n0", *absent):
        world.network.crash(name)
    world.network.run_until(lambda: world.count("+promoted-slave"), 10_000)
    world.network.run(2000)
    (heir,) = world.primaries()
    return heir


def wipe(world, name):
    world.folders[name].wipe()
    world.network.restart(name)


def test_a_restarted_sentinel_sends_no_node_to_the_primary_that_it_saved_until_others_confirm_it():
    world = settled(RoamingWorld(replicas=1))
    replace_first_primary(world, "s0")
    for name in ("s1", "s2"):
        world.network.crash(name)
    world.network.run(100)
    world["n1"].follow(world.ips["n1"], "operator")
    for name in ("n0", "s0"):
        world.network.restart(name)
    world.network.run(1500)
    assert world["n1"].follows != world.ips["n0"]
    world.network.heal()
    world.settle()
    assert world.primaries() == ["n1"]


def test_a_sentinel_that_never_met_the_new_primary_knows_a_stranger_at_its_address():
    world = settled(RoamingWorld(replicas=1))
    world.network.crash("s0")
    wipe(world, "n1")
    world.network.run(4000)
    world.displace(replace_first_primary(world))
    world.network.restart("s0")
    world.network.run(4000)
    assert [group.primary.wrong_node is not None for group in world.groups("main")] == [True] * 3


def test_a_wiped_member_at_anothers_address_does_not_take_over_its_entry():
    world = settled(RoamingWorld(can_rewrite_config=False))
    heir = replace_first_primary(world)
    (survivor,) = {"n1", "n2"} - {heir}
    world.swap(heir, survivor)
    world.network.crash(survivor)
    wipe(world, heir)
    world.network.restart("n0")
    world.network.run(2000)
    world.network.restart(survivor)
    world.settle()
    assert world.primaries() == [survivor]


def test_no_stale_replica_replaces_a_wiped_primary_while_another_may_have_synced_unseen():
    world = settled(RoamingWorld())
    replace_first_primary(world, "n2")
    for sentinel in world.saved:
        world.network.cut(sentinel, "n2")
    world.network.restart("n2")
    world["n2"].follow(world.ips["n1"], "operator")
    world.network.run(1000)
    wipe(world, "n1")
    world.network.restart("n0")
    world.network.run(8 * DOWN_AFTER_MS)
    assert world.named_primaries("main") == {"n1"}
    world.network.heal()
    world.settle()
    assert world.primaries() == ["n2"]


def test_a_primary_that_led_unseen_from_an_old_dump_is_not_replaced_by_a_stale_replica():
    world = settled(RoamingWorld(replicas=1, has_aof=False))
    old_dump = world.folders["n1"].dump
    replace_first_primary(world)
    world.folders["n1"].dump = old_dump
    world.network.isolate("n1")
    world.network.restart("n1")
    world.network.run(500)
    world["n1"].follow(world.ips["n1"], "operator")
    world.network.heal()
    world.settle()
    assert world.primaries() == ["n1"]


def test_a_sentinel_that_never_saw_the_primary_lead_prefers_the_replica_that_has_its_writes():
    world = settled(RoamingWorld())
    world.network.isolate("s0")
    heir = replace_first_primary(world)
    (survivor,) = {"n1", "n2"} - {heir}
    world.network.crash(heir)
    world.network.crash(survivor)
    world.network.reconnect()
    world.network.run(2000)
    for name in ("s1", "s2"):
        world[name].machine.groups["main"].settings.quorum = 4  # Only s0 can lead.
    world.folders[survivor].follows = "10.9.9.9"  # Its link tells nothing.
    wipe(world, heir)
    for name in ("n0", survivor):
        world.network.restart(name)
    world.settle()
    assert world.primaries() == [survivor]


def test_the_latest_stale_copy_replaces_a_wiped_primary_that_has_copied_an_earlier_one():
    world = settled(RoamingWorld(can_rewrite_config=False))
    second = replace_first_primary(world)
    (third,) = {"n1", "n2"} - {second}
    world.network.crash(second)
    world.network.run_until(lambda: world.named_primaries("main") == {third}, 10_000)
    world.network.run(1000)
    wipe(world, third)
    world.network.heal()
    world.settle()
    assert world.primaries() == [second]
