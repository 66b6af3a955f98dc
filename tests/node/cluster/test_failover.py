"""Failovers and restarts of real nodes, with no sentinel."""

import pytest

from slotwise_kit.cluster.slots import key_slot
from tests.faults.detection import quick_nodes
from tests.support.clusters import (
    cluster_client,
    cluster_info,
    form,
    is_primary,
    key_in,
    node_id,
    rows,
    share,
    start_nodes,
    wait_until_settled,
    write_replicated,
)
from tests.support.pairs import Writer
from tests.support.resp import Error
from tests.support.waiting import wait_for

KEY = key_in(share(0, 3))


def test_a_killed_primary_is_replaced_and_rejoins_as_a_replica(servers):
    primary, *_, replica = nodes = form(start_nodes(servers, 4), shards=3)
    write_replicated(primary, "SET", KEY, "kept")
    primary.kill()
    with quick_nodes(nodes[1:]):
        wait_for(lambda: replica.call("GET", KEY) == b"kept")
    primary.start()
    wait_until_settled(nodes)
    assert rows(replica)[node_id(primary)].primary_id == node_id(replica)
    assert primary.call("DBSIZE") == 1


def test_a_primary_in_the_minority_stops_taking_writes(servers):
    nodes = form(start_nodes(servers, 3, "--cluster-require-full-coverage", "no"), shards=3)
    for node in nodes[1:]:
        node.pause()
    with quick_nodes(nodes[:1]):
        wait_for(lambda: nodes[0].call("SET", KEY, 1) == Error("CLUSTERDOWN The cluster is down"))
        for node in nodes[1:]:
            node.resume()
        wait_for(lambda: nodes[0].call("SET", KEY, 1) == "OK")


def test_manual_failovers_under_load_lose_no_write(servers):
    nodes = form(start_nodes(servers, 2), shards=1)
    counts = []
    with cluster_client(nodes[0]) as client, Writer(lambda _: counts.append(client.incr(KEY))) as writer:
        for successor in (nodes[1], nodes[0]):
            writer.wait_for_more(50)
            assert successor.call("CLUSTER FAILOVER") == "OK"
            wait_for(lambda successor=successor: is_primary(successor))
            wait_until_settled(nodes)
    assert counts == list(range(1, len(counts) + 1))
    assert nodes[0].call("GET", KEY) == b"%d" % len(counts)
    assert nodes[1].info("stats")["sync_full"] == "0"


def test_force_needs_no_primary_and_takeover_no_majority(servers):
    nodes = form(start_nodes(servers, 5), shards=3)
    nodes[0].kill()
    assert nodes[3].call("CLUSTER FAILOVER FORCE") == "OK"
    wait_for(lambda: is_primary(nodes[3]))
    nodes[1].kill()
    nodes[2].kill()
    assert nodes[4].call("CLUSTER FAILOVER TAKEOVER") == "OK"
    wait_for(lambda: rows(nodes[3])[node_id(nodes[4])].slots == ("5461-10921",))


def test_a_replica_that_never_finished_a_sync_with_this_primary_is_not_elected(servers):
    *primaries, replica = form(start_nodes(servers, 4, "--cluster-replica-validity-factor", 0), shards=3)
    locked = primaries[1]
    locked_id = node_id(locked)
    locked.call("CONFIG SET requirepass unknown-to-the-replica")
    assert replica.call("CLUSTER", "REPLICATE", locked_id) == "OK"
    locked.kill()
    with quick_nodes([primaries[0], primaries[2], replica]):
        wait_for(lambda: "I have not finished a sync with this primary" in replica.log())
    assert "has not finished a sync" in replica.call("CLUSTER FAILOVER FORCE").message
    assert not is_primary(replica)
    assert "cluster_stats_messages_auth-req_sent" not in cluster_info(replica)


@pytest.mark.parametrize("replica_kind", ["slotwise", "redis"])
def test_a_primary_that_returns_at_once_without_its_data_is_replaced(servers, replica_kind):
    kinds = ["slotwise"] * 3 + [replica_kind]
    primary, *_, replica = nodes = form(start_nodes(servers, kinds), shards=3)
    write_replicated(primary, "SET", KEY, "kept")
    primary.kill()
    primary.start()

    def is_replaced():
        assert isinstance(primary.call("GET", KEY), Error)
        return is_primary(replica)

    wait_for(is_replaced)
    wait_until_settled(nodes)
    assert replica.call("GET", KEY) == b"kept"
    assert primary.call("DBSIZE") == 1


@pytest.mark.parametrize("persistence", [("--appendonly", "yes"), ("--save", "3600 1")], ids=["aof", "rdb"])
def test_a_primary_that_returns_with_its_data_keeps_its_slots(servers, persistence):
    primary, _ = nodes = form(start_nodes(servers, 2, *persistence), shards=1)
    write_replicated(primary, "SET", KEY, "kept")
    primary.stop()
    primary.start()
    wait_until_settled(nodes)
    assert primary.call("GET", KEY) == b"kept"


def test_a_node_that_cannot_save_nodes_conf_stays_up_and_casts_no_vote(servers):
    primary, voter, _, replica = nodes = form(start_nodes(servers, 4), shards=3)
    obstacle = voter.folder / ".nodes.conf.new"
    wait_for(lambda: obstacle.mkdir() is None, ignoring=FileExistsError)
    primary.kill()
    with quick_nodes(nodes[1:]):
        wait_for(lambda: int(cluster_info(voter).get("cluster_stats_messages_auth-req_received", 0)) >= 2)
        assert cluster_info(voter)["cluster_config_save_status"] == "err"
        assert "cluster_stats_messages_auth-ack_sent" not in cluster_info(voter)
        assert "error saving the cluster node config" in voter.call("CLUSTER SAVECONFIG").message
        assert "Cannot save" in voter.log()
        assert not is_primary(replica)
        obstacle.rmdir()
        wait_for(lambda: is_primary(replica))
    assert cluster_info(voter)["cluster_config_save_status"] == "ok"


def test_open_slots_and_their_keys_survive_a_restart_of_both_sides(servers):
    source, target = nodes = form(start_nodes(servers, 2, "--appendonly", "yes"), shards=2)
    slot, ids = key_slot(KEY.encode()), [node_id(node) for node in nodes]
    source.call("SET", KEY, "moved")
    target.call("CLUSTER", "SETSLOT", slot, "IMPORTING", ids[0])
    source.call("CLUSTER", "SETSLOT", slot, "MIGRATING", ids[1])
    assert source.call("MIGRATE", "127.0.0.1", target.port, KEY, 0, 30_000) == "OK"
    for node in nodes:
        node.kill()
    for node in nodes:
        node.start()
    wait_for(lambda: all(cluster_info(node)["cluster_state"] == "ok" for node in nodes))
    assert rows(source)[ids[0]].slots[-1] == f"[{slot}->-{ids[1]}]"
    with cluster_client(source) as client:
        assert client.get(KEY) == b"moved"


def test_nodes_that_all_come_back_with_new_ips_find_each_other_by_name(servers):
    arguments = ["--cluster-announce-hostname", "localhost", "--appendonly", "yes"]
    nodes = form(start_nodes(servers, 3, *arguments), shards=2)
    write_replicated(nodes[0], "SET", KEY, "kept")
    for node in nodes:
        node.stop()
        config = node.folder / "nodes.conf"
        config.write_text(config.read_text().replace("127.0.0.1", "127.0.0.77"))
    for node in nodes:
        node.start()
    wait_until_settled(nodes)
    assert nodes[1].call("GET", KEY).message.endswith(f" 127.0.0.1:{nodes[0].port}")
    assert nodes[0].call("GET", KEY) == b"kept"


def test_nodes_that_swap_addresses_re_form_and_no_replica_copies_a_stranger(servers):
    nodes = form(start_nodes(servers, 3, "--appendonly", "yes"), shards=2)
    first, second, replica = nodes
    write_replicated(first, "SET", KEY, "kept")
    for node in nodes:
        node.stop()
    first.port, second.port = second.port, first.port
    replica.start()
    second.start("--port", second.port)
    wait_for(lambda: "cmdstat_cluster|myid" in second.info("commandstats"), "the replica to call")
    first.start("--port", first.port)
    wait_until_settled(nodes)
    assert second.info("stats")["sync_full"] == "0"
    assert replica.info("replication")["master_port"] == str(first.port)
    assert replica.call("DBSIZE") == 1
