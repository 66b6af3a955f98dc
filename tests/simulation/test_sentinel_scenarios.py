"""Named situations, each the reason for one of the sentinel's rules."""

import pytest

from sentinel.core.group import Mode
from slotwise_kit.addresses import Address
from tests.simulation.cluster_node import PORT
from tests.simulation.network import Weather
from tests.simulation.sentinel_world import DOWN_AFTER_MS, PlainWorld, WatchedCluster


@pytest.fixture
def world():
    settled = PlainWorld()
    settled.settle()
    settled.network.run(1500)
    return settled


@pytest.fixture
def shards():
    # The cluster's own election is too slow to take part, unless a test waits for it.
    settled = WatchedCluster(replicas=2, node_timeout_ms=5 * DOWN_AFTER_MS)
    settled.settle()
    settled.network.run(1500)
    return settled


def run_until_event(world, kind):
    """Stop within a millisecond of the event, and return the sentinel that emitted it."""
    seen = world.count(kind)
    world.network.run_until(lambda: world.count(kind) > seen, 10_000, step_ms=1)
    return next(name for name, event in reversed(world.events) if event.kind == kind)


def ask_for_vote(world, voter, epoch, candidate):
    process = world[voter]
    answer = process.machine.answer_peer(
        world.network.clock(voter), Address(world.ips["n0"], PORT), epoch, candidate
    )
    process.commit()
    world.check(voter)
    return answer.voted_for


@pytest.mark.parametrize("seed", range(10))
def test_a_crashed_primary_is_replaced_in_one_election_soon_after_down_after(seed):
    world = PlainWorld(seed=seed)
    world.settle()
    world.network.run(1500)
    world.network.crash("n0")
    assert world.settle() < DOWN_AFTER_MS + 3000
    assert list(world.leaders) == [("main", 1)]


def test_a_restarted_voter_does_not_back_a_rival(world):
    assert ask_for_vote(world, "s1", 1, "first") == "first"
    world.network.restart("s1")
    assert ask_for_vote(world, "s1", 1, "second") != "second"
    assert ask_for_vote(world, "s1", 2, "second") == "second"


def test_a_minority_does_not_fail_over_whatever_the_quorum():
    world = PlainWorld(quorum=1)
    world.settle()
    world.network.isolate("s0", "n1")
    world.network.run(20_000)
    assert world.count("+try-failover") > 0
    assert world.primaries() == ["n0"]


def test_priority_comes_before_offset_and_zero_means_never():
    world = PlainWorld(replicas=3)
    world.disks["n1"].priority, world.disks["n2"].priority = 0, 10
    world.settle()
    world.network.crash("n0")
    world.disks["n3"].offset += 100
    world.settle()
    assert world.primaries() == ["n2"]


@pytest.mark.parametrize("ahead", ["n1", "n2"])
def test_the_replica_that_has_the_most_is_promoted(world, ahead):
    world.network.crash("n0")
    world.disks[ahead].offset += 100
    world.settle()
    assert world.primaries() == [ahead]


def test_a_replica_that_came_up_empty_is_not_promoted():
    world = PlainWorld(replicas=1)
    world.settle()
    world.network.crash("n0")
    world.disks["n1"].offset = 0
    world.network.restart("n1")
    world.network.run(10_000)
    assert world.count("-failover-abort-no-good-slave") > 0
    assert world.primaries() == []


def test_a_replica_that_returns_is_promoted_without_waiting_out_the_failover_timeout():
    world = PlainWorld(replicas=1)
    world.settle()
    world.network.pause("n1")
    world.network.crash("n0")
    run_until_event(world, "-failover-abort-no-good-slave")
    world.network.resume("n1")
    assert world.settle() < 3000


def test_a_dead_leaders_choice_is_kept_since_it_may_have_taken_writes(world):
    world.network.crash("n0")
    world.network.crash(run_until_event(world, "+failover-state-wait-promotion"))
    world.network.run_until(world.primaries, 1000, step_ms=1)
    (chosen,) = world.primaries()
    world.disks["n1" if chosen == "n2" else "n2"].priority = 1
    world.settle()
    assert world.primaries() == [chosen]


def test_a_node_promoted_while_the_primary_carried_on_is_not_preferred_later(world):
    world["n1"].follow(None)
    world.network.run(3500)
    assert world.primaries() == ["n0", "n1"]
    world.network.crash("n0")
    world.settle()
    assert world.primaries() == ["n2"]


def test_a_primary_that_restarts_empty_at_once_loses_to_the_replica_with_the_data(world):
    written = world.disks["n1"].offset
    world.disks["n0"].offset = 0
    world.network.restart("n0")
    run_until_event(world, "+switch-master")
    world.settle()
    assert world.primaries() != ["n0"]
    assert all(disk.offset >= written for disk in world.disks.values())


def test_a_primary_that_refuses_writes_is_not_replaced_by_a_replica_that_does_too(world):
    for name in ("n0", "n1"):
        world[name].misbehaviour = "MISCONF Errors writing to the AOF file: No space left on device"
    run_until_event(world, "+switch-master")
    assert world.named_primaries("main") <= {"n0", "n2"}


def test_a_returning_primary_is_left_alone_while_it_loads(world):
    world.network.crash("n0")
    world.settle()
    world.network.restart("n0")
    facts = world["n0"].facts
    world["n0"].facts = lambda: facts() | {"loading": 1}
    world.network.run(10_000)
    assert world.count("+convert-to-slave") == 0
    world["n0"].facts = facts
    assert world.settle() < 3000


def test_a_returning_primary_is_demoted_even_if_replies_take_longer_than_the_info_period(world):
    world.network.crash("n0")
    world.settle()
    for name in world.saved:
        world[name].machine.context.timing.info_period_ms = 50
    world.network.weather = Weather(min_delay_ms=100, max_delay_ms=100)
    world.network.restart("n0")
    assert world.settle() < 5000


def test_replicas_move_one_at_a_time():
    world = PlainWorld(replicas=4)
    world.settle()
    world.network.crash("n0")
    world.settle()
    steps = [
        event.kind for _, event in world.events if event.kind in ("+slave-reconf-sent", "+slave-reconf-done")
    ]
    assert steps == ["+slave-reconf-sent", "+slave-reconf-done"] * 3


def test_a_sentinel_whose_clock_jumped_takes_no_action_until_tilt_ends():
    world = PlainWorld(sentinels=1, quorum=1)
    world.settle()
    world.network.crash("n0")
    world.network.jump_clock("s0", 60_000)
    world.settle()
    kinds = [event.kind for _, event in world.events]
    assert kinds.index("+tilt") < kinds.index("-tilt") < kinds.index("+sdown")


def test_a_planned_failover_needs_no_majority_but_a_coordinated_one_does(world):
    world.network.crash("s1")
    world.network.crash("s2")
    assert world.request_failover("s0", "main", Mode.COORDINATED)
    run_until_event(world, "-failover-abort-not-elected")
    assert world.request_failover("s0", "main", Mode.PLANNED)
    world.settle()
    assert world.primaries() != ["n0"]


def test_a_planned_failover_of_a_primary_that_has_just_died_does_not_hold_up_the_real_one(world):
    world.network.crash("n0")
    assert world.request_failover("s0", "main", Mode.PLANNED)
    assert world.settle() < DOWN_AFTER_MS + 2000


def test_a_swap_of_roles_made_behind_the_sentinels_backs_is_adopted(world):
    assert world["n0"].obey(("FAILOVER", "TO", world.ips["n2"])) == "OK"
    world.settle()
    assert world.primaries() == ["n2"]


def test_two_forced_failovers_in_one_epoch_end_with_one_primary(world):
    world.network.isolate("s0", "n1")
    world.network.run(2 * DOWN_AFTER_MS - 500)
    world.network.crash("n0")
    assert world.request_failover("s0", "main", Mode.FORCED)
    world.network.run(4000)
    assert world.primaries() == ["n1", "n2"]
    assert {group.config_epoch for group in world.groups("main")} == {1}
    world.network.heal()
    world.settle()


def test_sentinels_fail_a_shard_over_before_the_cluster_would(shards):
    shards.network.crash("p0")
    run_until_event(shards, "+promoted-slave")
    shards.network.heal()
    shards.settle()
    assert len(shards.cluster.invariants.promotions) == 1
    (owner,) = shards.named_primaries("p0")
    assert {group.config_epoch for group in shards.groups("p0")} == {shards[owner].myself.config_epoch}


def test_sentinels_follow_the_clusters_own_election_and_do_not_repeat_it(shards):
    for name in shards.saved:
        shards.network.crash(name)
    shards.network.crash("p0")
    shards.cluster.settle()
    for name in shards.saved:
        shards.network.restart(name)
    shards.settle()
    shards.network.run(5000)
    assert shards.cluster.invariants.promotions == list(shards.named_primaries("p0"))


def test_sentinels_follow_an_operators_failover(shards):
    shards["r1b"].operate("fail_over", False)
    run_until_event(shards, "+switch-master")
    shards.settle()
    assert shards.named_primaries("p1") == {"r1b"}
    assert shards.count("+try-failover") == 0


def test_a_replica_that_moves_to_another_shard_is_forgotten_by_the_first(shards):
    shards["r0b"].operate("replicate", shards["p1"].myself.id)
    shards.settle()
    assert [len(group.replicas) for name in ("p0", "p1") for group in shards.groups(name)] == [1] * 3 + [
        3
    ] * 3


def test_without_the_primaries_votes_a_shard_is_not_failed_over(shards):
    shards.network.crash("p0")
    shards.network.crash("p1")
    shards.network.run(8000)
    assert shards.count("+elected-leader") > 0
    assert shards.cluster.invariants.promotions == []
