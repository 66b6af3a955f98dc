"""A round of the fault run passes when nothing is wrong, and notices when something is."""

import pytest

from tests.faults import recovery
from tests.faults.actions import ACTIONS, Action
from tests.faults.deployment import Deployment
from tests.faults.history import DONE, read_history
from tests.faults.hosts import Loopback
from tests.faults.rounds import Rounds, Tally, ViolationError
from tests.faults.stage import Stage
from tests.support.waiting import wait_for


@pytest.fixture(scope="module")
def deployment(module_servers):
    options = {"clustered": False, "down_after_ms": 120_000, "directives": ["replication-durability sync"]}
    return Deployment(module_servers, Loopback(), "slotwise", 1, **options)


def play(deployment, monkeypatch, *command):
    """One round, in which the primary gets this command once clients have used it in every way."""
    primary = deployment.shards[0].primary
    primary.call("FLUSHALL")
    stage = Stage(deployment, seed=1)
    (stage.folder / "history.jsonl").unlink(missing_ok=True)

    def ways():
        return {operation.via for operation in list(stage.operations) if operation.outcome == DONE}

    def meddle(_):
        wait_for(lambda: len(stage.operations) > 200 and ways() == {"command", "script", "multi", "watch"})
        assert stage.tell(primary, *command)

    stage.hold_s = 0.01
    monkeypatch.setitem(ACTIONS, "meddle", Action("test", meddle))
    Rounds(stage, ["meddle"], Tally(), interval_s=0).ordinary(1)
    return list(read_history(stage.folder / "history.jsonl"))


def test_a_sound_group_passes_and_leaves_its_history(deployment, monkeypatch):
    history = play(deployment, monkeypatch, "PING")
    written = {each.key for each in history if each.outcome == DONE and each.command[0] == "SET"}
    assert written and written <= {each.key for each in history if each.client == "auditor"}


def test_keys_that_vanish_are_a_violation(deployment, monkeypatch):
    with pytest.raises(ViolationError, match="No order explains"):
        play(deployment, monkeypatch, "FLUSHALL")


def test_a_shard_that_takes_no_writes_is_stranded(deployment, monkeypatch):
    monkeypatch.setattr(recovery, "DEADLINE_S", 0.5)
    try:
        with pytest.raises(recovery.StrandedError, match="no primary serves"):
            play(deployment, monkeypatch, "CONFIG", "SET", "min-replicas-to-write", 5)
    finally:
        deployment.shards[0].primary.call("CONFIG SET min-replicas-to-write 0")
