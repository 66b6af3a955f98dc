"""A set whose majority of voters no longer exists: when it heals, and what a hastier rule would lose."""

import pytest

from node.replication.insync import proposer
from node.replication.insync.proposer import Proposer
from tests.durability.copies import BrokenPromiseError, Rules
from tests.durability.shard import Shard
from tests.durability.test_simulated_shard import acknowledges_a_write


def has_whole_set(shard):
    voters = {sentinel.store.register.voter for sentinel in shard.sentinels}
    return set(shard.current.voters) == voters and not shard.current.accepted_losses


@pytest.mark.parametrize("restarts", [False, True])
def test_a_set_that_names_voters_who_are_gone_heals(restarts):
    """The first release left such sets, once a sentinel had lost its state three times."""
    shard = Shard(nodes=2)
    a, b = shard.nodes
    assert acknowledges_a_write(shard, a)
    wedged = shard.current._replace(version=99, voters=(*shard.current.voters, "x", "y", "z"))
    a.roster.proposer._offer(wedged)
    if restarts:
        for sentinel in shard.sentinels:
            shard.exchange(sentinel)
        a.restart()
    shard.settle()
    assert acknowledges_a_write(shard, a)
    assert has_whole_set(shard)
    shard.isolated = {a}
    shard.make_primary(b)
    shard.settle()
    assert acknowledges_a_write(shard, b)


@pytest.mark.parametrize("count", [2, 3])
def test_a_set_heals_after_most_sentinels_lose_their_state_at_once_but_only_with_every_member(count):
    shard = Shard(nodes=2)
    a, b = shard.nodes
    shard.isolated = {b}
    for sentinel in shard.sentinels[:count]:
        sentinel.wipe()
    shard.settle(70)
    assert not acknowledges_a_write(shard, a)
    assert a.roster.proposer.is_stuck(shard.now_ms)
    shard.isolated = set()
    assert acknowledges_a_write(shard, a)
    assert has_whole_set(shard)
    assert not a.roster.proposer.is_stuck(shard.now_ms)


def test_a_set_is_stuck_until_an_accepted_loss_has_been_stored():
    shard = Shard(nodes=2)
    proposer, (_, *lost) = shard.nodes[0].roster.proposer, shard.sentinels
    shard.isolated = {*lost, shard.nodes[1]}
    shard.settle(60)
    proposer.accept_loss()
    shard.settle()
    assert proposer.is_stuck(shard.now_ms)
    shard.isolated.remove(lost[0])
    lost[0].wipe()
    shard.settle()
    assert not proposer.is_stuck(shard.now_ms)
    assert shard.current.accepted_losses == 1


def test_a_primary_that_was_busy_does_not_tell_the_first_sentinel_that_it_is_stuck():
    shard = Shard(nodes=2)
    shard.now_ms += 20_000
    shard.exchange(shard.sentinels[0])
    assert not shard.nodes[0].roster.proposer.proposal.is_stuck


def leave_a_stale_sentinel_that_names_only_the_old_primary(rules):
    shard = Shard(nodes=2, rules=rules)
    (a, b), stale = shard.nodes, shard.sentinels[0]
    shard.isolated = {b}
    assert acknowledges_a_write(shard, a)
    shard.isolated = {stale}
    shard.settle()
    shard.isolated = {a, stale}
    shard.make_primary(b)
    a.follow(b)
    shard.settle()
    assert acknowledges_a_write(shard, b)
    return shard


def claim_while_one_sentinel_is_unheard(rules, wipes):
    shard = leave_a_stale_sentinel_that_names_only_the_old_primary(rules)
    a, (stale, wiped, _) = shard.nodes[0], shard.sentinels
    shard.isolated = {a, stale, wiped}
    a.promote()
    wiped.watches = a
    for _ in range(wipes):
        wiped.wipe()
        shard.settle(8)
    assert not a.is_leading


class HealsWithAMajority(Proposer):
    def _has_heard_everyone(self, now_ms, newest, promised):
        return len(promised) >= self._founders_needed()


class CountsEachIdOfASentinel(Proposer):
    def _has_heard_everyone(self, now_ms, newest, promised):
        return len(promised) >= self._electorate.everyone(now_ms, newest)


@pytest.mark.parametrize(("broken", "wipes"), [(HealsWithAMajority, 1), (CountsEachIdOfASentinel, 3)])
def test_a_set_heals_only_when_every_sentinel_answers(broken, wipes):
    claim_while_one_sentinel_is_unheard(Rules(), wipes)
    with pytest.raises(BrokenPromiseError):
        claim_while_one_sentinel_is_unheard(Rules(proposer=broken), wipes)


def promote_a_replica_whose_removal_was_forgotten(rules):
    shard = Shard(nodes=2, rules=rules)
    (a, b), (stale, *others) = shard.nodes, shard.sentinels
    shard.isolated = {b, stale}
    assert acknowledges_a_write(shard, a)
    for sentinel in others:
        sentinel.wipe()
    shard.isolated = set()
    shard.make_primary(b)
    shard.settle()
    assert not b.is_leading


class HealsWithoutTheMembers(Proposer):
    def _is_unopposed(self, newest):
        return self._is_member(newest)


class TakesARequestForASnapshotAsConsent(Proposer):
    def hear_follower(self, copy_id, seen_epoch=None):
        super().hear_follower(copy_id)


@pytest.mark.parametrize("broken", [HealsWithoutTheMembers, TakesARequestForASnapshotAsConsent])
def test_a_set_heals_only_when_no_member_is_ahead(broken):
    promote_a_replica_whose_removal_was_forgotten(Rules())
    with pytest.raises(BrokenPromiseError):
        promote_a_replica_whose_removal_was_forgotten(Rules(proposer=broken))


def leads_after_a_sentinel_brings_back_an_older_lineage():
    shard = Shard(nodes=2)
    (a, b), (away, *others) = shard.nodes, shard.sentinels
    for _ in range(3):
        a.restart()
        shard.settle()
    shard.isolated = {away}
    for each in others:
        each.wipe()
    for node in (a, b):
        node.restart(data=set())
    shard.check = lambda: None  # The new lineage starts with lower ranks.
    shard.settle()
    shard.isolated = set()
    shard.settle()
    return a.roster.proposer.is_settled and away.store.register.voter in a.roster.proposer.committed.voters


def test_a_set_of_an_older_lineage_does_not_outrank_one_that_has_its_majority(monkeypatch):
    assert leads_after_a_sentinel_brings_back_an_older_lineage()

    def by_rank(registers):
        return max(
            filter(None, (each.stored for each in registers)), key=lambda each: each.rank, default=None
        )

    monkeypatch.setattr(proposer, "newest_set", by_rank)
    assert not leads_after_a_sentinel_brings_back_an_older_lineage()
