"""Sync mode under the real sentinels, and what the simulator makes of each of their rules being broken."""

import pytest

from sentinel.core import failover, health, selection
from sentinel.core.group import Mode
from sentinel.insync.membership import describe_set
from sentinel.insync.store import InSyncStore
from tests.durability.copies import BrokenPromiseError, Rules
from tests.durability.watched_chaos import run_seed
from tests.durability.watched_shard import BadFailoverError, WatchedShard

SEEDS = 50


def test_random_faults_lose_no_acknowledged_write_and_the_shard_recovers():
    worlds = [run_seed(seed) for seed in range(SEEDS)]
    assert sum(world.count("+promoted-slave") for world in worlds) > SEEDS // 2
    assert sum(len(world.shard.shown) for world in worlds) > 10 * SEEDS


def test_a_seed_replays_exactly():
    assert run_seed(3).events == run_seed(3).events


def assert_some_seed_fails(error, symptom, rules=None):
    with pytest.raises(error, match=symptom):  # noqa: PT012
        for seed in range(300):
            run_seed(seed, rules)


def test_the_simulator_fails_if_a_vote_does_not_shut_out_the_old_primary(monkeypatch):
    monkeypatch.setattr(InSyncStore, "fence", lambda store, now_ms: None)
    assert_some_seed_fails(BadFailoverError, "after it voted")


def test_the_simulator_fails_if_a_replica_outside_the_set_may_be_chosen(monkeypatch):
    monkeypatch.setattr(selection, "may_lead", lambda group, node: None)
    assert_some_seed_fails(BadFailoverError, "no member")


def test_the_simulator_fails_if_a_member_that_restarted_with_less_may_be_chosen(monkeypatch):
    def by_address(group, node):
        if group.in_sync.survivor is not None:
            return node is group.in_sync.survivor
        newest = group.in_sync.newest
        return newest and f"n{int(node.address.host[-1]) - 1}" in newest.members.values()

    monkeypatch.setattr(selection, "may_lead", by_address)
    assert_some_seed_fails(BadFailoverError, "no member")


def fail_over_from_a_sentinel_that_missed_a_drop():
    world = WatchedShard()
    world.settle()
    world.network.isolate("n1", "s0")
    world.network.run(4000)
    assert not world.shard.is_member(world.copies["n1"])
    world.network.crash("n0")
    world.request_failover("s0", "main", Mode.FORCED)
    world.network.run(5000)
    return world


def test_a_leader_that_cannot_read_a_majority_promotes_no_one(monkeypatch):
    assert fail_over_from_a_sentinel_that_missed_a_drop().count("-failover-abort-insync-unread") == 1
    monkeypatch.setattr(failover, "has_read_majority", lambda group, since_ms: True)
    with pytest.raises(BadFailoverError, match="no member"):
        fail_over_from_a_sentinel_that_missed_a_drop()


def test_a_write_is_lost_if_a_node_that_restarted_with_less_stays_a_member():
    assert_some_seed_fails(BrokenPromiseError, "lacks", Rules(renews_copy_id_after_loss=False))


def suspicions_of_a_member_that_restarts_with_no_keys():
    """Its replica goes on refusing it, as one of 0.1.0 does."""
    world = WatchedShard(rules=Rules(vouches_for_empty_primary=False))
    world.settle()
    world.network.isolate("n1")
    world.network.run(4000)
    world.copies["n0"].write(flushes=True)
    world.network.restart("n0")
    world.network.reconnect()
    world.network.run(12_000)
    assert world.copies["n1"].is_refusing
    return world.count("+odown")


def test_the_set_outranks_a_replica_that_takes_the_primary_for_emptied(monkeypatch):
    assert suspicions_of_a_member_that_restarts_with_no_keys() == 0
    monkeypatch.setattr(health, "may_lead", lambda group, node: None)
    assert suspicions_of_a_member_that_restarts_with_no_keys() > 0


def test_a_primary_that_has_halted_is_replaced():
    world = WatchedShard()
    world.settle()
    world.copies["n0"].freeze_disk()
    world.network.run_until(lambda: world.copies["n1"].is_leading, 30_000)
    world.network.restart("n0")
    world.settle()
    assert world.primaries() == ["n1"]


def test_a_restarted_sentinel_that_hears_no_node_says_that_no_member_is_alive():
    world = WatchedShard()
    world.settle()
    for name in world.copies:
        world.network.crash(name)
    world.network.restart("s0")
    assert describe_set(world.group("s0"))["insync-status"] == "unconfirmed"
    world.network.run(1500)
    fields = describe_set(world.group("s0"))
    assert (fields["insync-status"], fields["insync-members"]) == ("no-member-alive", "n0,n1")


def restart_the_only_member_as_a_replica(loses_data):
    """After a failover, both nodes start again with the flags that they first had."""
    world = WatchedShard()
    world.settle()
    world.network.crash("n0")
    world.settle()
    world.disks["n1"].follows = "n0"
    world.network.restart("n0")
    if loses_data:
        world.lose_data("n1")
    world.network.restart("n1")
    return world


def test_the_only_member_is_promoted_again_after_it_restarts_as_a_replica():
    world = restart_the_only_member_as_a_replica(loses_data=False)
    world.settle()
    assert world.primaries() == ["n1"]
    assert world.shard.current.accepted_losses == 0


def test_a_loss_can_be_accepted_in_favour_of_a_primary_that_has_turned_replica():
    world = restart_the_only_member_as_a_replica(loses_data=True)
    world.network.run(10_000)
    assert describe_set(world.group("s0"))["insync-status"] == "no-member-alive"
    world.accept_loss("s0", world.group("s0").primary)
    world.settle()
    assert world.primaries() == ["n1"]
    assert world.shard.current.accepted_losses == 1


@pytest.mark.parametrize("seed", range(20))
def test_sentinels_that_answer_from_the_start_are_voters_before_a_replica_is_a_member(seed):
    world = WatchedShard(seed=seed)
    world.settle()
    assert all(len(each.voters) == 3 for each in world.sets.values() if len(each.members) == 2)


def test_a_shard_whose_set_has_too_few_voters_left_says_so_and_recovers_with_them():
    world = WatchedShard()
    world.network.crash("s2")
    world.network.run(5000)
    world.network.isolate("n0", "s0")
    world.network.restart("s2")
    world.network.run(10_000)
    fields = describe_set(world.group("s1"))
    assert (fields["insync-status"], fields["insync-voters"]) == ("no-majority", 2)
    world.network.heal()
    world.settle()
    fields = describe_set(world.group("s2"))
    assert (fields["insync-status"], fields["insync-voters"], fields["insync-is-voter"]) == ("ok", 3, 1)


def test_an_accepted_loss_outlasts_an_election_that_another_sentinel_wins():
    world = WatchedShard()
    world.settle()
    world.group("s0").settings.failover_timeout_ms = world.make_timing().election_timeout_ms
    world.network.crash("n0")
    world.lose_data("n1")
    world.network.run(15_000)
    failover.start(world.group("s1"), Mode.AUTOMATIC)
    world.network.isolate("s0")
    world.accept_loss("s0")
    world.network.run(200)
    world.network.reconnect()
    world.settle()
    assert world.primaries() == ["n1"]
    assert world.count("-failover-abort-not-elected") > 0


def test_naming_a_node_brings_back_a_shard_whose_voters_are_gone_for_good():
    world = WatchedShard()
    world.settle()
    world.network.crash("n0")
    world.network.crash("s0")
    world.wipe_sentinel("s2")
    world.network.run(10_000)
    group = world.group("s1")
    assert describe_set(group)["insync-status"] == "no-majority"
    world.accept_loss("s1", group.replicas[0])
    world.network.run_until(lambda: world.copies["n1"].is_leading, 20_000)
    assert describe_set(group)["insync-accepted-losses"] == 1
