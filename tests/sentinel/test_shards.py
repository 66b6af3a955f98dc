"""Sentinels over a real cluster."""

import pytest

from tests.faults.deployment import Deployment
from tests.faults.detection import quick_sentinels
from tests.faults.hosts import Loopback
from tests.support.sentinels import view_of, wait_for_primary
from tests.support.waiting import wait_for


@pytest.fixture(scope="module")
def deployment(module_servers):
    """Its nodes wait even longer than its sentinels, so only a sentinel can cause an unplanned failover."""
    return Deployment(module_servers, Loopback(), "slotwise", 3, clustered=True, down_after_ms=600_000)


@pytest.fixture
def shard(deployment):
    deployment.settle()
    return deployment.shards[0]


def test_a_killed_primary_is_replaced_by_a_vote_of_the_primaries(deployment, shard):
    old, (heir,), key = shard.primary, shard.replicas, deployment.key_for(0)
    assert old.call("SET", key, "kept") == "OK"
    wait_for(lambda: heir.call("DBSIZE") == 1)
    old.kill()
    with quick_sentinels(deployment.sentinels, shard.name):
        wait_for_primary(deployment.sentinels, [heir], shard.name)
    assert heir.call("GET", key) == b"kept"
    epoch = view_of(deployment.sentinels[0], shard.name)["config-epoch"]
    assert f"cluster_my_epoch:{epoch}\r\n".encode() in heir.call("CLUSTER INFO")
    old.start()
    deployment.settle()
    assert shard.primary is heir


def test_a_planned_failover_swaps_the_roles(deployment, shard):
    (heir,) = shard.replicas
    assert deployment.sentinels[1].call("SENTINEL", "FAILOVER", shard.name) == "OK"
    wait_for_primary(deployment.sentinels, [heir], shard.name)


def test_sentinels_follow_a_failover_that_they_did_not_cause(deployment, shard):
    (heir,) = shard.replicas
    assert heir.call("CLUSTER FAILOVER") == "OK"
    wait_for_primary(deployment.sentinels, [heir], shard.name)
