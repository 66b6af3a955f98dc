"""The count of lost writes, on the one fault that only network namespaces can make."""

import pytest

from tests.faults.deployment import Deployment
from tests.faults.gaps import GapMeter
from tests.faults.hosts import Switch, can_make_namespaces
from tests.faults.stage import Stage


@pytest.fixture
def switch():
    if not can_make_namespaces():
        pytest.skip("needs root, iproute2 and nftables, for network namespaces")
    with Switch() as network:
        yield network


def test_writes_to_a_primary_that_is_cut_off_are_counted_as_lost(switch, servers):
    deployment = Deployment(servers, switch, "slotwise", 1, clustered=False)
    (heir,) = deployment.shards[0].replicas
    with GapMeter(Stage(deployment, seed=1)) as meter:
        outcome = meter.inject("isolate-primary", until=lambda: heir.info()["role"] == "master")
    assert deployment.shards[0].primary is heir
    assert 0 < outcome.lost < outcome.acknowledged
    assert outcome.refused_but_present == 0


def test_in_sync_mode_the_same_fault_loses_nothing(switch, servers):
    directives = ["replication-durability sync"]
    deployment = Deployment(servers, switch, "slotwise", 1, clustered=False, directives=directives)
    (heir,) = deployment.shards[0].replicas
    with GapMeter(Stage(deployment, seed=1)) as meter:
        outcome = meter.inject("isolate-primary", until=lambda: heir.info()["role"] == "master")
    assert outcome.unknown > 0
    assert (outcome.lost, outcome.refused_but_present) == (0, 0)
