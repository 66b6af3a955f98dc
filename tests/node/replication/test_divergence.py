"""A replica that cannot apply a write, or cannot keep a snapshot."""

import pytest

from cluster_admin.errors import AdminError
from cluster_admin.model.health import problems
from cluster_admin.plans.membership import plan_failover
from node.replication.retries import MAX_BACKOFF_S, SyncRetries
from slotwise_kit.metrics.names import exposition
from tests.support import clusters
from tests.support.pairs import (
    assert_same_data,
    start_primary,
    start_replica,
    sync_counts,
    wait_for_field,
    wait_for_link,
    wait_until_level,
)
from tests.support.resp import Error
from tests.support.sentinels import replicas_of, start_sentinels, watch
from tests.support.topologies import joined, member
from tests.support.waiting import wait_for


def send_to_replicas(primary, *commands):
    """Several commands travel as one transaction."""
    with primary.connect() as client:
        for command in ("MULTI", *(f"DEBUG REPLICATE {each}" for each in commands), "EXEC"):
            assert not isinstance(client(command), Error)


def write_beyond_its_databases(primary):
    """No full sync can mend a replica with fewer databases, while the key lasts."""
    client = primary.connect()
    for command in ("MULTI", "SET k 0", "SELECT 9", "SET k 9", "EXEC"):
        client(command)
    return client


@pytest.fixture(scope="module")
def chain(module_servers):
    primary = start_primary(module_servers)
    middle = start_replica(module_servers, primary)
    return primary, middle, start_replica(module_servers, middle)


@pytest.mark.parametrize(
    ("commands", "name"),
    [
        (["MSETEX 1 secret v"], "msetex"),
        (["SET secret v IFEQ old"], "set"),
        (["SET a 1", "LPUSH text secret", "SET b 1"], "lpush"),
        (["SET a 1", "HGETDEL secret FIELDS 1 f"], "hgetdel"),
        (["EVAL \"redis.pcall('lpush', 'text', 'secret')\" 0"], "eval"),
        (["CLUSTER FLUSHSLOT 1"], "cluster|flushslot"),
    ],
)
def test_a_failed_write_is_mended_by_a_full_sync(chain, commands, name):
    primary, middle, _ = chain
    primary.call("SET text 1")
    forced, full_syncs = int(middle.info()["replica_resyncs_forced"]), sync_counts(primary)[0]
    send_to_replicas(primary, *commands)
    wait_for_field(middle, "replica_resyncs_forced", forced + 1)
    middle.call("REPLICAOF", "127.0.0.1", primary.port)
    assert_same_data(primary, middle)
    assert sync_counts(primary)[0] == full_syncs + 1
    assert middle.info()["replica_diverged"] == "0"
    assert f"'{name}' failed" in middle.log()
    assert "secret" not in middle.log()


def test_a_replica_of_a_diverged_replica_is_mended_after_it(chain):
    primary, middle, tail = chain
    wait_until_level(primary, middle, tail)
    middle.call("CONFIG SET replica-read-only no")
    middle.call("SET clash text")
    primary.call("RPUSH clash a")
    wait_for_link(tail, "down")
    middle.call("REPLICAOF", "127.0.0.1", primary.port)
    assert_same_data(primary, middle, tail)


def test_bookkeeping_is_no_divergence_and_costs_no_write_beside_it(chain):
    primary, middle, tail = chain
    wait_until_level(primary, middle, tail)
    before = middle.info()["replica_resyncs_forced"]
    notes = [
        "CLUSTER SYNCSLOTS FINISH",
        "CLUSTER SETSLOT 1 NODE x TIMEOUT 0",
        "REPLCONF novel 1",
        "PUBLISH c",
    ]
    for note in notes:
        send_to_replicas(primary, note)
    send_to_replicas(primary, *notes, "SET beside 1")
    wait_until_level(primary, middle, tail)
    assert (middle.call("GET beside"), tail.call("GET beside")) == (b"1", b"1")
    assert middle.info()["replica_resyncs_forced"] == before


def test_a_diverged_replica_counts_for_nothing_until_it_is_mended_even_if_it_restarts(servers):
    primary = start_primary(servers)
    replica = start_replica(servers, primary, "--databases", 4, "--appendonly", "yes")
    primary.call("SET k old")
    client = write_beyond_its_databases(primary)
    wait_for(lambda: "databases" in replica.info().get("master_sync_last_error", ""))
    assert replica.call("GET k") == b"old"
    assert (client("WAIT 1 50"), client("WAITAOF 0 1 50")) == (0, [0, 0])
    primary.call("CONFIG SET min-replicas-to-write 1")
    assert client("SET k 1").message.startswith("NOREPLICAS")
    primary.call("CONFIG SET min-replicas-to-write 0")
    assert b"slotwise_replica_diverged 1.0" in exposition(
        {"replica_diverged": int(replica.info()["replica_diverged"])}
    )

    replica.kill()
    info = replica.start().info()
    assert (info["replica_diverged"], info["slave_priority"]) == ("1", "0")
    assert "DB index" in info["replica_diverged_reason"]
    assert "diverged" in replica.call("PSYNC", info["master_replid"], 1, "FAILOVER").message

    client("DEL k")
    replica.call("REPLICAOF", "127.0.0.1", primary.port)
    assert_same_data(primary, replica)
    assert replica.info()["slave_priority"] == "100"
    assert sync_counts(primary)[1] == 0
    primary.kill()
    replica.stop()
    assert replica.start().info()["replica_diverged"] == "0"


def test_the_mark_outlasts_a_full_sync_that_has_not_reached_the_disk(servers):
    primary = start_primary(servers)
    primary.call("SET k 1")
    replica = start_replica(servers, primary, "--repl-diskless-load", "swapdb")
    replica.call("SAVE")
    send_to_replicas(primary, "NOVEL k")
    wait_for(lambda: sync_counts(primary)[0] == 2)
    wait_for_link(replica)
    primary.kill()
    replica.kill()
    assert replica.start("--replicaof", "no", "one").info()["replica_diverged"] == "1"
    assert "diverged" in replica.call("PSYNC ? -1").message
    assert replica.call("REPLICAOF NO ONE") == "OK"
    assert replica.info()["replica_diverged"] == "0"


def test_no_sentinel_would_promote_a_diverged_replica(servers):
    primary = start_primary(servers)
    replica = start_replica(servers, primary, "--databases", 4)
    sentinels = start_sentinels(servers, ("slotwise", "redis"))
    for sentinel in sentinels:
        sentinel.call("SENTINEL DEBUG info-period 100")
    watch(sentinels, primary, 1)
    write_beyond_its_databases(primary)
    for sentinel in sentinels:
        wait_for(lambda sentinel=sentinel: replicas_of(sentinel)[replica.port]["slave-priority"] == "0")
        assert sentinel.call("SENTINEL FAILOVER main").message.startswith("NOGOODSLAVE")


def test_in_a_cluster_only_takeover_promotes_a_diverged_replica(servers):
    primary, replica = clusters.form(clusters.start_nodes(servers, 2), shards=1)
    # The snapshot takes so long that the replica stays as it is.
    primary.call("CONFIG SET repl-diskless-sync-delay 600")
    send_to_replicas(primary, "NOVEL k")
    wait_for_field(replica, "replica_diverged", 1)
    for command in ("CLUSTER FAILOVER", "CLUSTER FAILOVER FORCE"):
        assert "diverged" in replica.call(command).message
    assert replica.call("CLUSTER FAILOVER TAKEOVER") == "OK"
    assert replica.info()["replica_diverged"] == "0"


def test_cluster_admin_reports_a_diverged_replica_and_passes_it_over():
    diverged = member(2, of=1, info={"replica_diverged_reason": "'set' failed", "slave_repl_offset": "9"})
    topology = joined(member(1, "0-16383", info={"insync_halted": "no room"}), diverged, member(3, of=1))
    assert "h:1 acknowledges nothing: no room" in problems(topology)
    assert any("h:2 has diverged" in problem for problem in problems(topology))
    assert plan_failover(topology, topology.find("h:1")).steps[0].node.id == "id-3"
    with pytest.raises(AdminError, match="diverged"):
        plan_failover(topology, topology.find("h:2"), "force")
    assert plan_failover(topology, topology.find("h:2"), "takeover").steps


def test_rests_double_until_a_link_has_lasted():
    retries = SyncRetries()
    assert [retries.back_off(0) for _ in range(8)] == [1, 2, 4, 8, 16, 32, 60, 60]
    retries.synced()
    retries.followed_for(1)
    assert (retries.back_off(0), retries.back_off(0, wasted_s=500)) == (60, 500)
    retries.followed_for(MAX_BACKOFF_S)
    assert retries.back_off(0) == 1
    assert [retries.failed(now_s, "full") for now_s in (0, 1, 61)] == [True, False, True]
