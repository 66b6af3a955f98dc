"""Random faults break none of the sentinels' invariants, and these notice when a rule is taken out."""

import re

import pytest

from node.replication.lineage import Lineage
from sentinel.config import notes, state
from sentinel.core import address_tracking, identification, roles, selection
from sentinel.core.group import Group
from sentinel.core.members import DataNode
from tests.simulation.sentinel_chaos import run_seed

SEEDS = 100
SEEDS_PER_TEST = 50


@pytest.mark.parametrize("first", range(0, SEEDS, SEEDS_PER_TEST))
def test_sentinels_stay_safe_under_faults_and_agree_afterwards(first):
    worlds = (run_seed(seed) for seed in range(first, first + SEEDS_PER_TEST))
    assert sum(world.count("+promoted-slave") for world in worlds) > SEEDS_PER_TEST // 2


@pytest.mark.parametrize("seed", [7, 10])
def test_a_seed_replays_exactly(seed):
    assert run_seed(seed).events == run_seed(seed).events


def assert_some_seed_fails(symptom, *only):
    with pytest.raises(AssertionError, match=symptom) as failure:  # noqa: PT012
        for seed in range(2 * SEEDS):
            run_seed(seed, only)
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


def answering(value):
    return lambda *_: value


def without_objection(name):
    real = Lineage.objection
    return lambda *arguments: "" if (found := real(*arguments)) == name else found


STALE = ("bring_back_stale_primary",)
# By rule: what to replace with what, the faults that call for the rule, and what then goes wrong.
RULES = {
    "one process is one member": (
        (identification, "_merge_duplicates", answering(True)),
        ("double_address", "kill_named_primary", "bounce"),
        "follow itself|did not recover",
    ),
    "an entry moves to where its member answers": (
        (address_tracking, "poll_aliases", answering(None)),
        ("swap_addresses",),
        "did not recover",
    ),
    "a member at another's address is not taken for it": (
        (identification, "_is_someone_else", answering(False)),
        ("swap_addresses",),
        "two primaries|overwritten|did not recover",
    ),
    "a primary that follows itself is restored": (
        (roles, "_restore_primary", answering(None)),
        ("make_primary_follow_itself",),
        "left following itself",
    ),
    "a stranger is left alone": (
        (identification, "_belongs_to_group", answering(True)),
        ("reuse_address",),
        "a stranger was",
    ),
    "orders go only to the process that reported": (
        (DataNode, "is_identified", property(lambda node: node.control.is_connected)),
        ("reuse_address",),
        "a stranger was",
    ),
    "a stale replica is not promoted": (
        (selection, "is_held_back", answering(False)),
        STALE,
        "older history",
    ),
    "who is stale is saved": ((notes, "restore", answering(None)), STALE, "older history"),
    "a replica refuses a stranger": (
        (Lineage, "objection", without_objection("unrelated-primary")),
        ("reuse_address",),
        "copied a stranger",
    ),
    "a replica refuses a deposed primary": (
        (Lineage, "objection", without_objection("deposed-primary")),
        (*STALE, "swap_addresses"),
        "older history",
    ),
    "a replica refuses a primary with an older dump": (
        (Lineage, "objection", without_objection("older-primary")),
        ("bounce",),
        "older dump",
    ),
    "a sentinel's order is no leave to copy a stranger": (
        (Lineage, "objection_to_order", answering("")),
        ("displace_next_primary",),
        "copied a stranger",
    ),
    "sentinels agree across addresses": (
        (Group, "names_primary", lambda group, address: group.primary.address == address),
        ("kill_named_primary",),
        "not replaced",
    ),
}


@pytest.mark.parametrize("rule", RULES)
def test_the_simulator_fails_without_the_rule_that(monkeypatch, rule):
    replacement, faults, symptom = RULES[rule]
    monkeypatch.setattr(*replacement)
    if rule == "sentinels agree across addresses":
        monkeypatch.setattr(Group, "primary_for", lambda group, peer: group.primary.address)
    assert_some_seed_fails(symptom, *faults)
