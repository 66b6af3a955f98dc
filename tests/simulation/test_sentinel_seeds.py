"""Random faults break none of the sentinels' invariants, and these notice when a rule is taken out."""

import re

import pytest

from sentinel.config import state
from sentinel.core.group import Group
from tests.simulation.sentinel_chaos import run_seed

SEEDS = 200
SEEDS_PER_TEST = 50


@pytest.mark.parametrize("first", range(0, SEEDS, SEEDS_PER_TEST))
def test_sentinels_stay_safe_under_faults_and_agree_afterwards(first):
    worlds = (run_seed(seed) for seed in range(first, first + SEEDS_PER_TEST))
    assert sum(world.count("+promoted-slave") for world in worlds) > SEEDS_PER_TEST // 2


@pytest.mark.parametrize("seed", [7, 10])
def test_a_seed_replays_exactly(seed):
    assert run_seed(seed).events == run_seed(seed).events


def assert_some_seed_fails(symptom):
    with pytest.raises(AssertionError, match=symptom) as failure:  # noqa: PT012
        for seed in range(SEEDS):
            run_seed(seed)
    assert re.fullmatch(r"replay with seed \d+", failure.value.__notes__[0])


def test_the_simulator_fails_if_votes_are_not_saved(monkeypatch):
    describe = state.describe
    monkeypatch.setattr(
        state, "describe", lambda machine: [w for w in describe(machine) if w[1] != "leader-epoch"]
    )
    assert_some_seed_fails("forgot its vote")


def test_the_simulator_fails_if_config_epochs_are_not_saved(monkeypatch):
    describe = state.describe
    monkeypatch.setattr(
        state, "describe", lambda machine: [w for w in describe(machine) if w[1] != "config-epoch"]
    )
    assert_some_seed_fails("an epoch of .* fell")


def test_the_simulator_fails_without_the_majority_rule(monkeypatch):
    monkeypatch.setattr(Group, "majority", 1)
    assert_some_seed_fails("both lead epoch")
