"""Sentinels that lose their state, a mode that is turned off and on, and planned failovers, in simulation."""

import pytest

from node.replication.insync.electorate import Electorate
from node.replication.insync.proposer import Proposer
from sentinel.core import machine
from sentinel.core.group import Mode
from sentinel.insync import maintenance
from sentinel.insync.membership import describe_set
from tests.durability.copies import BrokenPromiseError, Rules
from tests.durability.operated_chaos import Operator, StrandedError, run_seed
from tests.durability.operated_shard import OperatedShard


def settled(**shape):
    world = OperatedShard(**shape)
    world.settle()
    return world


def assert_some_seed_fails(error):
    with pytest.raises(error):  # noqa: PT012
        for seed in range(100):
            run_seed(seed)


def test_no_sequence_strands_the_shard_or_costs_a_write():
    worlds = [run_seed(seed) for seed in range(12)]
    assert sum(world.count("+insync-lapsed") for world in worlds) > 12
    assert not any(world.shard.current.accepted_losses for world in worlds)


def add_before_removing(electorate, now_ms, current):
    newcomers = [voter for voter in electorate.holders(current) if voter not in current.voters]
    return (*current.voters, newcomers[0]) if newcomers else None


def test_the_shard_is_stranded_if_a_voter_is_added_before_its_former_self_is_removed(monkeypatch):
    monkeypatch.setattr(Electorate, "next_voters", add_before_removing)
    assert_some_seed_fails(StrandedError)


def test_the_shard_is_stranded_or_loses_writes_if_a_set_outlasts_async_mode(monkeypatch):
    monkeypatch.setattr(maintenance, "note_lapse", lambda group: None)
    assert_some_seed_fails((StrandedError, BrokenPromiseError))


class VouchesForOldMembers(Proposer):
    def _may_vouch_for_others(self, is_void):
        return True


def turn_the_mode_off_and_on_unseen(rules):
    world = settled(rules=rules)
    world.network.isolate("n0")
    world.set_mode("n0", False)
    world.network.run(400)
    world.set_mode("n0", True)
    world.network.reconnect()
    world.network.isolate("n1")
    world.network.run_until(lambda: world.copies["n0"].is_leading, 10_000, step_ms=10)
    assert world.count("+insync-lapsed") == 0


def test_a_primary_starts_alone_although_no_sentinel_saw_it_in_async_mode():
    turn_the_mode_off_and_on_unseen(Rules())
    with pytest.raises(BrokenPromiseError, match="made in async mode"):
        turn_the_mode_off_and_on_unseen(Rules(proposer=VouchesForOldMembers))


def restart_with_a_backup_in_async_mode():
    world = settled()
    world.network.run(1000)
    shown, old = set(world.shard.shown), world.copies["n0"]
    old.is_sync = False
    world.lose_data("n0", {min(shown)})
    world.network.run(900)
    world.set_mode("n0", True)
    world.settle()
    return shown <= world.primary.data


def test_a_node_that_comes_back_with_less_and_in_async_mode_does_not_void_the_set(monkeypatch):
    assert restart_with_a_backup_in_async_mode()
    monkeypatch.setattr(maintenance, "_may_object", lambda group, node, members: False)
    assert not restart_with_a_backup_in_async_mode()


def fail_over_to_a_member_that_no_info_has_named():
    world = OperatedShard()
    for name in world.saved:
        world[name].machine.context.timing.info_period_ms = 600_000
    for name in world.copies:
        facts = world[name].facts
        world[name].facts = lambda facts=facts: {k: v for k, v in facts().items() if k != "slave0"}
    world.network.run_until(lambda: world.shard.is_member(world.copies["n1"]), 10_000, step_ms=10)
    world.network.crash("n0")
    world.network.run(8000)
    return world.copies["n1"].is_leading


def test_sentinels_reach_a_member_that_only_the_set_names(monkeypatch):
    assert fail_over_to_a_member_that_no_info_has_named()
    monkeypatch.setattr(maintenance, "reach_members", lambda group: None)
    assert not fail_over_to_a_member_that_no_info_has_named()


def ms_until_the_heir_serves(route, seed):
    world = settled(seed=seed)
    world.network.run(11_000)
    route(world)
    world.network.run_until(lambda: world.copies["n1"].follows is None, 10_000, step_ms=10)
    waited_ms = world.network.run_until(lambda: world.copies["n1"].is_leading, 20_000, step_ms=10)
    world.network.run(1000)
    assert world.primaries() == ["n1"]
    return waited_ms


def by_the_failover_command(world):
    assert world["n0"].obey(("FAILOVER", "TO", world.ips["n1"])) == "OK"


def by_a_sentinel(world):
    assert world.request_failover("s1", "main", Mode.PLANNED)


@pytest.mark.parametrize("route", [by_the_failover_command, by_a_sentinel])
def test_the_heir_of_a_planned_failover_serves_within_a_quarter_of_a_second(route):
    assert max(ms_until_the_heir_serves(route, seed) for seed in range(4)) <= 250


def test_the_heir_waits_for_seconds_if_sentinels_do_not_follow_the_handover(monkeypatch):
    monkeypatch.setattr(machine, "follow_handover", lambda group: None)
    assert ms_until_the_heir_serves(by_the_failover_command, 0) > 1000


def test_a_set_that_cannot_change_is_reported_until_it_can():
    world = settled()
    for name in ("s1", "s2", "n1"):
        world.network.crash(name)
    world.network.run(9000)
    assert describe_set(world.group("s0"))["insync-status"] == "stuck"
    world.network.restart("s1")
    Operator(world).wait_for(lambda: describe_set(world.group("s0"))["insync-status"] == "ok")
    told = [event.kind for name, event in world.events if name == "s0" and "stuck" in event.kind]
    assert told == ["+insync-stuck", "-insync-stuck"]
