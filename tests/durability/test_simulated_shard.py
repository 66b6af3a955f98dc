import pytest

from node.replication.insync.proposer import Proposer
from node.replication.insync.roster import Roster
from node.replication.insync.rounds import Rounds
from sentinel.insync.store import InSyncStore
from tests.durability.chaos import first_seed_that_breaks, run_seed
from tests.durability.copies import BrokenPromiseError, Rules
from tests.durability.shard import Shard


def acknowledges_a_write(shard, node):
    shown = len(shard.shown)
    node.write()
    shard.settle(30)
    return len(shard.shown) > shown


def test_random_faults_lose_no_acknowledged_write():
    for seed in range(200):
        run_seed(seed)


def test_a_drop_stands_although_a_sentinel_that_stored_it_loses_its_disk():
    shard = Shard(nodes=2)
    (a, b), (first, second, third) = shard.nodes, shard.sentinels
    shard.isolated = {b, second, third}
    assert not acknowledges_a_write(shard, a)
    first.wipe()
    shard.isolated = {b, first, third}
    shard.settle()
    assert not a.held
    shard.isolated = {a, second}
    shard.make_primary(b)
    shard.settle()
    assert not b.is_leading


def test_writes_go_on_without_the_replica():
    shard = Shard(nodes=2)
    a, b = shard.nodes
    shard.isolated = {b}
    assert acknowledges_a_write(shard, a)
    assert not shard.is_member(b)


def test_writes_go_on_without_the_sentinels():
    shard = Shard(nodes=2)
    shard.isolated = set(shard.sentinels)
    assert acknowledges_a_write(shard, shard.nodes[0])


def test_a_primary_cut_off_with_a_minority_acknowledges_nothing():
    shard = Shard(nodes=2)
    a, b = shard.nodes
    shard.isolated = {a, shard.sentinels[0]}
    assert not acknowledges_a_write(shard, a)
    shard.make_primary(b)
    shard.settle()
    assert acknowledges_a_write(shard, b)
    assert a.held


def test_a_dropped_replica_serves_nothing_until_the_loss_is_accepted():
    shard = Shard(nodes=2)
    a, b = shard.nodes
    shard.isolated = {b}
    assert acknowledges_a_write(shard, a)
    shard.isolated = {a}
    shard.make_primary(b)
    shard.settle()
    assert not b.is_leading
    shard.shown.clear()
    b.roster.proposer.accept_loss()
    shard.settle()
    assert acknowledges_a_write(shard, b)
    assert shard.current.accepted_losses == 1


def test_a_primary_that_restarts_empty_neither_leads_nor_empties_its_replica():
    shard = Shard(nodes=2)
    a, b = shard.nodes
    assert acknowledges_a_write(shard, a)
    a.restart(data=set())
    shard.settle()
    assert not a.is_leading
    assert b.data == shard.shown


def test_a_primary_leads_again_after_an_election_that_came_to_nothing():
    shard = Shard(nodes=2)
    a, b = shard.nodes
    for sentinel in shard.sentinels:
        sentinel.store.fence(shard.now_ms)
    shard.isolated = {b}
    a.write()
    shard.settle(25)
    assert shard.is_member(b)
    shard.settle(15)
    assert not a.held


def test_sentinels_can_lose_their_disks_one_after_another():
    shard = Shard(nodes=2)
    for sentinel in shard.sentinels:
        sentinel.wipe()
        shard.settle(70)
    assert set(shard.current.voters) == {sentinel.store.register.voter for sentinel in shard.sentinels}


class RepliesAtOnce(Roster):
    def _awaited(self):
        return set()


class DropsBeforeItIsStored(Roster):
    def _awaited(self):
        pending = self.proposer.pending
        return super()._awaited() & set(pending.members) if pending else super()._awaited()


class WaitsOnlyOnceItIsStored(Roster):
    def _awaited(self):
        return super()._awaited() & set(self.proposer.committed.members)


class AddsAReplicaThatLags(Roster):
    def _has_all_that_was_shown(self, follower):
        return True


class BreaksItsPromise(InSyncStore):
    def receive(self, now_ms, proposal):
        super().receive(now_ms, proposal)
        if proposal.wanted is not None:
            self.register = self.register._replace(
                promised_epoch=proposal.epoch,
                promised_to=proposal.claimant,
                stored=proposal.wanted,
            )


class LeadsWithoutMembership(Proposer):
    def _is_member(self, in_sync):
        return True


class SettlesForOneSentinel(Proposer):
    def _has_majority(self, in_sync, voters):
        return bool(voters)


class CountsASentinelThatLostItsDisk(Proposer):
    def _has_majority(self, in_sync, voters):
        return len(voters) >= self._founders_needed()


class TakesNoRound(Rounds):
    def join(self, offset):
        return offset


BROKEN_RULES = {
    "a read takes a round": Rules(rounds=TakesNoRound),
    "a node that cannot write its disk acknowledges nothing": Rules(halts_without_disk=False),
    "a replica that has diverged leaves the set": Rules(leaves_on_divergence=False),
    "replies wait for every member": Rules(roster=RepliesAtOnce),
    "reads wait too": Rules(holds_reads=False),
    "a drop is stored first": Rules(roster=DropsBeforeItIsStored),
    "waiting starts before adding": Rules(roster=WaitsOnlyOnceItIsStored),
    "a later epoch shuts out the old primary": Rules(store=BreaksItsPromise),
    "only a member leads": Rules(proposer=LeadsWithoutMembership),
    "the set is read and stored by a majority": Rules(proposer=SettlesForOneSentinel),
    "a wiped sentinel is a new voter": Rules(proposer=CountsASentinelThatLostItsDisk),
    "a node that lost data is no member": Rules(renews_copy_id_after_loss=False),
    "a member refuses a stale snapshot": Rules(may_replace=lambda source, copy: True),
}


@pytest.mark.parametrize("rule", BROKEN_RULES)
def test_breaking_a_rule_loses_a_write(rule):
    assert first_seed_that_breaks(BROKEN_RULES[rule], seeds=1500) is not None


def rejoin_one_write_behind(rules):
    shard = Shard(nodes=2, rules=rules)
    a, b = shard.nodes
    shard.isolated = {b}
    assert acknowledges_a_write(shard, a)
    shard.isolated = set()
    shard.replicate(b)
    shard.isolated = {b}
    a.write()
    b.connection.to_primary.append((b.copy_id, b.history.offset))
    b.deliver_acknowledgement()  # The primary replies to the write, as b is not yet waited for.
    shard.settle(3)


def test_a_returning_replica_joins_only_with_every_acknowledged_write():
    rejoin_one_write_behind(Rules())
    with pytest.raises(BrokenPromiseError):
        rejoin_one_write_behind(Rules(roster=AddsAReplicaThatLags))


class JoinsTheRoundInFlight(Rounds):
    is_in_flight = False

    def join(self, offset):
        return offset if self.is_in_flight else super().join(offset)

    def is_probe_due(self, offset, released_offset):
        is_due = super().is_probe_due(offset, released_offset)
        self.is_in_flight = is_due or released_offset < offset
        return is_due


def read_while_a_late_answer_is_on_its_way(rules):
    shard = Shard(nodes=2, rules=rules)
    a, b = shard.nodes
    a.read()
    b.receive_stream()
    ((copy_id, offset),) = b.connection.to_primary
    shard.isolated = {a}
    shard.make_primary(b)
    shard.settle()
    assert acknowledges_a_write(shard, b)
    a.read()
    a.roster.acknowledge(shard.now_ms, copy_id, b.name, offset)
    a.tick()
    return len(a.held)


def test_a_round_vouches_only_for_reads_that_began_before_it_left():
    assert read_while_a_late_answer_is_on_its_way(Rules()) == 1
    with pytest.raises(BrokenPromiseError, match="answered a read"):
        read_while_a_late_answer_is_on_its_way(Rules(rounds=JoinsTheRoundInFlight))


def test_reads_during_a_round_share_the_next_and_a_lone_primary_needs_none():
    shard = Shard(nodes=2)
    a, b = shard.nodes
    entries = len(shard.entries)
    a.read()
    b.receive_stream()
    for _ in range(10):
        a.read()
    shard.replicate(b)
    assert (len(a.held), len(shard.entries)) == (0, entries + 2)
    shard.isolated = {b}
    assert acknowledges_a_write(shard, a)
    a.read()
    assert (len(a.held), len(shard.entries)) == (0, entries + 3)


@pytest.mark.parametrize("vouches", [True, False])
def test_a_replica_rejoins_a_member_that_restarted_with_no_keys_only_because_the_set_vouches(vouches):
    shard = Shard(nodes=2, rules=Rules(vouches_for_empty_primary=vouches))
    a, b = shard.nodes
    assert acknowledges_a_write(shard, a)
    shard.isolated = {b}
    a.write(flushes=True)
    shard.settle(30)
    a.restart()
    shard.isolated = set()
    shard.settle(30)
    assert shard.is_member(b) is vouches
