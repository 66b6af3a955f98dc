"""Atomic moves keep their promises under faults, and the simulator notices when any rule is taken out."""

import pytest

from node.cluster.moves.imports import FAILED_OVER
from node.cluster.moves.ledger import Step
from tests.simulation import atomic_scenarios as when
from tests.simulation.atomic_chaos import counted, run_seed
from tests.simulation.atomic_rules import RULES

SEEDS = 80
SCENARIOS = [
    *dict.fromkeys(rule.scenario for rule in RULES.values()),
    when.the_targets_shard_refuses_and_dissolves,
    when.the_targets_replica_has_only_the_stream,
]


def play(scenario):
    world = scenario()
    world.heal()
    world.finish(limit_ms=6000)


def test_random_faults_leave_each_slot_whole_with_one_owner():
    counts = [counted(run_seed(seed)) for seed in range(SEEDS)]
    assert sum(count["slot handovers"] for count in counts) > SEEDS
    assert sum(count["promotions"] for count in counts) > SEEDS // 4


def test_a_source_that_takes_all_others_for_failed_and_empty_waits_to_hear_from_them():
    assert counted(run_seed(6402))["promotions"]


def test_a_seed_replays_exactly():
    first, second = [], []
    run_seed(7, first)
    run_seed(7, second)
    assert first == second != []


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_all_comes_right_when(scenario):
    play(scenario)


@pytest.mark.parametrize("name", RULES)
def test_the_simulator_fails_without_the_rule(monkeypatch, name):
    rule = RULES[name]
    rule.take_out(monkeypatch)
    with pytest.raises(AssertionError, match=rule.symptom):
        play(rule.scenario)


def test_every_replica_of_a_replaced_target_says_why_the_move_failed():
    world = when.Stage(replicas=2)
    world.move("p0", "p1", until=Step.IMPORT)
    world["p0"].mover.limits.prevents_pause = True
    world.wait(100)
    world.promote("r1a")
    world.finish(limit_ms=6000)
    assert [[move.message for move in world[name].mover.history] for name in ("r1a", "r1b")] == [
        [FAILED_OVER]
    ] * 2


@pytest.mark.parametrize("seed", [8701, 14793])
def test_a_replica_that_missed_the_end_of_a_move_keeps_no_strays_once_promoted(seed):
    assert counted(run_seed(seed))["promotions"]
