"""Random faults break no invariant, and the invariants do notice when a rule is taken out."""

import re

import pytest

from node.cluster.protocol import nodes_conf
from node.cluster.protocol.context import Context
from node.cluster.protocol.election import Election
from node.cluster.protocol.ownership import Ownership
from node.cluster.protocol.voting import Voter
from tests.simulation import cluster_node, move_chaos
from tests.simulation.cluster_chaos import run_seed

SEEDS = 200
SEEDS_PER_TEST = 50


@pytest.mark.parametrize("first", range(0, SEEDS, SEEDS_PER_TEST))
def test_the_cluster_stays_safe_under_faults_and_agrees_afterwards(first):
    worlds = (run_seed(seed) for seed in range(first, first + SEEDS_PER_TEST))
    assert sum(len(world.invariants.promotions) for world in worlds) > SEEDS_PER_TEST // 2


def test_a_seed_replays_exactly():
    first, second = run_seed(7), run_seed(7)
    assert first.messages_sent == second.messages_sent
    assert first.disks == second.disks


def assert_some_seed_fails(symptom):
    with pytest.raises(AssertionError, match=symptom) as failure:  # noqa: PT012
        for seed in range(SEEDS):
            run_seed(seed)
    assert re.fullmatch(r"replay with seed \d+", failure.value.__notes__[0])


def test_the_simulator_fails_if_votes_are_not_saved(monkeypatch):
    dump = nodes_conf.dump
    monkeypatch.setattr(nodes_conf, "dump", lambda view: re.sub(r"VoteEpoch \d+", "VoteEpoch 0", dump(view)))
    assert_some_seed_fails("forgot its vote")


def test_the_simulator_fails_if_epochs_are_not_saved(monkeypatch):
    dump = nodes_conf.dump
    monkeypatch.setattr(
        nodes_conf, "dump", lambda view: re.sub(r"currentEpoch \d+", "currentEpoch 0", dump(view))
    )
    assert_some_seed_fails("current epoch of .* fell")


def test_the_simulator_fails_without_the_majority_rule(monkeypatch):
    monkeypatch.setattr(Election, "_has_majority", lambda self, campaign: True)
    assert_some_seed_fails("both won epoch|two owners")


def test_the_simulator_fails_if_a_voter_backs_everyone(monkeypatch):
    monkeypatch.setattr(Voter, "_objection", lambda self, candidate, request: None)
    assert_some_seed_fails("voted twice|both won epoch")


def test_the_simulator_fails_if_a_replica_without_data_may_stand(monkeypatch):
    monkeypatch.setattr(Context, "has_shard_data", lambda self: True)
    assert_some_seed_fails("without its shard's data")


def test_the_simulator_fails_if_epochs_alone_order_promotions(monkeypatch):
    monkeypatch.setattr(Ownership, "_outranks", lambda self, owner, claimant, claim: False)
    assert_some_seed_fails("an earlier promotion won")


def test_a_move_survives_a_failover_at_either_end():
    assert all(move_chaos.run_seed(seed).invariants.promotions for seed in range(20))


@pytest.mark.parametrize(
    ("owner", "rule", "replacement", "symptom"),
    [
        (cluster_node, "apply_notice", lambda *_: None, "the keys are hidden|all_agree is false"),
        (
            Ownership,
            "_missed_by_successor _finish_failover",
            lambda *_: 0,
            "a shard has split|all_agree is false",
        ),
        (Ownership, "tick", lambda *_: None, "all_agree is false"),
        (Ownership, "finish_import", lambda *_: None, "dropped the keys"),
    ],
)
def test_the_simulator_of_moves_fails_without_a_rule(monkeypatch, owner, rule, replacement, symptom):
    for method in rule.split():
        monkeypatch.setattr(owner, method, replacement)
    with pytest.raises(AssertionError, match=symptom):  # noqa: PT012
        for seed in range(SEEDS):
            move_chaos.run_seed(seed)
