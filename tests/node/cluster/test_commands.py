"""CLUSTER on a node that is alone, compared with Redis 7.0, and the bus's handling of bad input."""

import re
import socket

import pytest

from tests.support.clusters import cluster_info, start_node
from tests.support.comparison import Both
from tests.support.ports import BUS_OFFSET, reserve_ports
from tests.support.resp import Error
from tests.support.waiting import DEADLINE_S, wait_for

UNKNOWN = "f" * 40


@pytest.fixture(scope="module")
def pair(module_servers):
    return [start_node(module_servers, kind=kind) for kind in ("slotwise", "redis")]


@pytest.fixture
def lone(pair):
    for server in pair:
        assert [server.call("FLUSHALL"), server.call("CLUSTER RESET HARD")] == ["OK", "OK"]
    return Both(*(server.connect() for server in pair))


@pytest.mark.parametrize(
    "request_line",
    [
        "CLUSTER ADDSLOTS 16384",
        "CLUSTER ADDSLOTS 1 1",
        "CLUSTER DELSLOTS 5",
        "CLUSTER ADDSLOTSRANGE 9 3",
        "CLUSTER ADDSLOTSRANGE 1 2 3",
        "CLUSTER ADDSLOTSRANGE 1 5 5 9",
        "CLUSTER COUNTKEYSINSLOT -1",
        "CLUSTER GETKEYSINSLOT 0 -1",
        f"CLUSTER SETSLOT 1 MIGRATING {UNKNOWN}",
        f"CLUSTER SETSLOT 1 IMPORTING {UNKNOWN}",
        f"CLUSTER SETSLOT 1 NODE {UNKNOWN}",
        "CLUSTER SETSLOT 1 SIDEWAYS",
        "CLUSTER SETSLOT * STABLE",
        f"CLUSTER FORGET {UNKNOWN}",
        f"CLUSTER REPLICATE {UNKNOWN}",
        f"CLUSTER REPLICAS {UNKNOWN}",
        f"CLUSTER COUNT-FAILURE-REPORTS {UNKNOWN}",
        "CLUSTER FAILOVER",
        "CLUSTER FAILOVER GENTLY",
        "CLUSTER RESET FIRMLY",
        "CLUSTER SET-CONFIG-EPOCH -1",
        "CLUSTER MEET 127.0.0.300 7000",
        "CLUSTER MEET 127.0.0.1 70000",
        "GET unserved",
        "SELECT 1",
    ],
)
def test_a_bad_request_gets_the_error_that_redis_gives(lone, request_line):
    lone.fails(request_line)


def test_slots_are_assigned_counted_and_given_up(lone, pair):
    lone("CLUSTER ADDSLOTSRANGE 0 99 101 16383")
    lone.fails("CLUSTER ADDSLOTS 100 7")
    lone("CLUSTER ADDSLOTS 100")
    wait_for(lambda: all(cluster_info(server)["cluster_state"] == "ok" for server in pair))
    lone("SET {a}1 x")
    lone("CLUSTER KEYSLOT {a}1")
    lone("CLUSTER COUNTKEYSINSLOT 15495")
    lone("CLUSTER GETKEYSINSLOT 15495 10")
    lone.fails("CLUSTER FLUSHSLOTS")
    lone.fails("CLUSTER RESET")
    lone("CLUSTER DELSLOTSRANGE 0 9")
    wait_for(lambda: all(cluster_info(server)["cluster_state"] == "fail" for server in pair))
    lone.fails("GET {a}1")
    lone("CONFIG SET cluster-allow-reads-when-down yes")
    lone("GET {a}1")
    lone.fails("SET {a}1 y")
    lone("CONFIG SET cluster-allow-reads-when-down no cluster-require-full-coverage no")
    wait_for(lambda: all(cluster_info(server)["cluster_state"] == "ok" for server in pair))
    lone("SET {a}1 y")
    lone("CONFIG SET cluster-require-full-coverage yes")


def test_epochs_are_set_once_and_bumped_only_when_not_the_greatest(lone):
    lone("CLUSTER BUMPEPOCH")
    lone("CLUSTER BUMPEPOCH")
    lone.fails("CLUSTER SET-CONFIG-EPOCH 5")


def test_only_a_hard_reset_changes_the_id(lone, pair):
    before = pair[0].call("CLUSTER MYID")
    lone("CLUSTER RESET")
    assert pair[0].call("CLUSTER MYID") == before
    lone("CLUSTER RESET HARD")
    assert pair[0].call("CLUSTER MYID") != before


@pytest.mark.parametrize("request_line", ["CLUSTER INFO", "CLUSTER KEYSLOT a", "ASKING", "READONLY"])
def test_cluster_commands_are_refused_outside_cluster_mode(node, request_line):
    assert node.call(request_line) == Error("ERR This instance has cluster support disabled")


@pytest.mark.parametrize("junk", [b"PING\r\n" * 5, b"RCmb" + (2256).to_bytes(4) + b"\0\1" + bytes(2246)])
def test_junk_on_the_bus_closes_that_link_alone(pair, junk):
    with socket.create_connection(("127.0.0.1", pair[0].port + BUS_OFFSET), DEADLINE_S) as link:
        link.sendall(junk)
        assert link.recv(1) == b""
    assert cluster_info(pair[0])["cluster_known_nodes"] == "1"


@pytest.mark.parametrize(
    ("name", "value"), [("cluster-announce-ip", "a,b"), ("published-address", "no-port")]
)
def test_an_address_that_nodes_conf_could_not_hold_is_refused(pair, name, value):
    assert name in pair[0].call("CONFIG", "SET", name, value).message
    assert pair[0].call("CONFIG", "GET", name) == [name.encode(), b""]


def failed_start(server):
    server.start(ready=False)
    assert server.process.wait(DEADLINE_S) == 1
    return server.log()


def test_two_nodes_cannot_share_nodes_conf(servers, pair):
    second = servers.prepare(
        "--cluster-enabled", "yes", "--cluster-config-file", pair[0].folder / "nodes.conf"
    )
    assert "already used by a different node" in failed_start(second)


def test_a_damaged_nodes_conf_stops_the_start_and_is_left_as_it_is(servers):
    server = servers.prepare("--cluster-enabled", "yes")
    (server.folder / "nodes.conf").write_text("not a node\n")
    assert "line 1" in failed_start(server)
    assert (server.folder / "nodes.conf").read_text() == "not a node\n"


def test_a_taken_bus_port_is_named(servers):
    port = reserve_ports()
    with socket.create_server(("127.0.0.1", port)):
        assert f"127.0.0.1:{port}" in failed_start(
            servers.prepare("--cluster-enabled", "yes", "--cluster-port", port)
        )


def test_a_node_name_that_is_not_utf_8_is_refused(servers):
    node = start_node(servers)
    reply = node.call("CONFIG", "SET", "cluster-announce-human-nodename", b"caf\xe9")
    assert "invalid node name" in reply.message
    assert node.call("CONFIG", "SET", "cluster-announce-human-nodename", "café".encode()) == "OK"


def test_a_plain_node_starts_without_the_protocol(servers, monkeypatch):
    monkeypatch.setenv("PYTHONVERBOSE", "1")
    imported = set(re.findall(r"import 'node\.cluster\.protocol\.(\w+)'", servers.start().log()))
    assert imported == {"slot_sets"}
