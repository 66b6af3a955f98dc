"""A primary that does not answer on the bus: busy, or stalled and then awake again."""

from tests.faults.detection import QUICK_NODE_TIMEOUT_MS, quick_nodes, quick_sentinels
from tests.support.certificates import Certificates
from tests.support.clusters import cluster_info, form, is_primary, key_in, share, start_node, start_nodes
from tests.support.ports import BUS_OFFSET, reserve_ports
from tests.support.resp import Error
from tests.support.sentinels import NAME, prepare_sentinel
from tests.support.stalls import keep_silent_and_busy
from tests.support.waiting import wait_for


def start_listening_cluster(servers, *arguments):
    nodes = form(start_nodes(servers, 4, "--cluster-ping-interval", 200, *arguments), 3)
    wait_for(lambda: int(cluster_info(nodes[0]).get("cluster_stats_messages_listen_received", 0)) >= 3)
    return nodes


def test_a_busy_primary_keeps_its_role_and_a_paused_one_acknowledges_nothing_when_it_wakes(servers):
    primary, *others = nodes = start_listening_cluster(servers)
    key, client = key_in(share(0, 3)), primary.connect()
    with quick_nodes(nodes):
        keep_silent_and_busy(primary, 2 * QUICK_NODE_TIMEOUT_MS)
        assert not any("as failing" in node.log() for node in others)
        assert client("SET", key, 1) == "OK"

        primary.pause()
        wait_for(lambda: is_primary(others[-1]))
        client.send("INCR", key)
        primary.resume()
        reply = client.read()
    assert isinstance(reply, Error) and reply.message.startswith("MOVED")


def test_a_stalled_primary_that_no_one_replaced_goes_on_at_the_word_of_its_peers(servers):
    primary, *others = start_listening_cluster(servers, "--stall-hold-timeout", 1_000_000)
    key, client = key_in(share(0, 3)), primary.connect()
    with quick_nodes([primary]):
        assert client("DEBUG", "SLEEP", QUICK_NODE_TIMEOUT_MS / 1000 + 0.2) == "OK"
        others[-1].pause()
    client.send("SET", key, 1)
    wait_for(lambda: primary.info("replication")["writes_held_after_stall"] == "1")
    others[-1].resume()
    assert client.read() == "OK"
    assert "still the primary" in primary.log()


def test_beats_reach_a_peer_and_a_sentinel_whose_links_use_tls(servers, tmp_path):
    secure = [*Certificates(tmp_path / "ours").server_flags(), "--tls-replication", "yes"]
    ports = [reserve_ports() for _ in range(2)]
    busy, peer = (
        start_node(
            servers, *secure, "--tls-cluster", "yes", "--tls-port", port, "--cluster-ping-interval", 200
        )
        for port in ports
    )
    assert peer.call("CLUSTER ADDSLOTS 0") == "OK"  # So that its suspicion alone is a verdict.
    assert peer.call("CLUSTER", "MEET", "127.0.0.1", ports[0], ports[0] + BUS_OFFSET) == "OK"
    sentinel = prepare_sentinel(servers, f"sentinel monitor {NAME} 127.0.0.1 {ports[0]} 1").start(*secure)
    wait_for(lambda: "cluster_stats_messages_listen_received" in cluster_info(busy))
    wait_for(lambda: "cmdstat_pulse|listen" in busy.info("commandstats"))
    with quick_nodes([peer]), quick_sentinels([sentinel]):
        keep_silent_and_busy(busy, 2 * QUICK_NODE_TIMEOUT_MS)
    assert "as failing" not in peer.log() and "+sdown" not in sentinel.log()
