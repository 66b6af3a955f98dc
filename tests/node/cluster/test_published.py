"""The second listener, whose clients are outside the cluster's network."""

import pytest
import redis

from slotwise_kit.cluster.slots import key_slot
from slotwise_kit.resp.info import parse_info
from tests.support.clusters import form, key_in, node_id, share, start_node
from tests.support.ports import reserve_ports
from tests.support.resp import Error, RespClient
from tests.support.waiting import wait_for

KEY = key_in(share(0, 2))
SLOT = key_slot(KEY.encode())


@pytest.fixture(scope="module")
def nodes(module_servers):
    started = []
    for _ in range(2):
        port = reserve_ports()
        arguments = ["--published-port", port, "--published-address", f"localhost:{port}"]
        started.append(start_node(module_servers, *arguments, timeout_ms=30_000))
        started[-1].outer_port = port
    form(started, shards=2)
    wait_for(lambda: all(outside(node, "CLUSTER NODES").count(b"localhost") == 2 for node in started))
    return started


def outside(node, *command):
    with RespClient(node.outer_port) as client:
        return client(*command)


def test_each_listener_redirects_to_its_own_kind_of_address(nodes):
    assert nodes[1].call("GET", KEY) == Error(f"MOVED {SLOT} 127.0.0.1:{nodes[0].port}")
    assert outside(nodes[1], "GET", KEY) == Error(f"MOVED {SLOT} localhost:{nodes[0].outer_port}")


def test_no_inner_address_is_shown_to_an_outside_client(nodes):
    for report in ("SLOTS", "SHARDS", "NODES"):
        shown = repr(outside(nodes[0], "CLUSTER", report))
        assert "127.0.0.1" not in shown
        assert all(str(node.outer_port) in shown for node in nodes)


def test_inside_and_outside_clients_work_at_once(nodes):
    with (
        redis.RedisCluster("127.0.0.1", nodes[0].port) as inner,
        redis.RedisCluster("localhost", nodes[0].outer_port) as outer,
    ):
        assert {node.port for node in outer.get_nodes()} == {node.outer_port for node in nodes}
        outer.mset_nonatomic({f"k{n}": n for n in range(20)})
        assert [inner.get(f"k{n}") for n in range(20)] == [b"%d" % n for n in range(20)]


def test_info_gives_a_tool_both_addresses(nodes):
    info = parse_info(outside(nodes[0], "INFO cluster"))
    assert (info["internal_host"], info["internal_port"]) == ("127.0.0.1", str(nodes[0].port))
    assert info["published_address"] == f"localhost:{nodes[0].outer_port}"


def test_migrate_to_a_published_address_goes_to_the_inner_one(nodes):
    source, target = nodes
    unreachable = reserve_ports()
    target.call("CONFIG", "SET", "published-address", f"127.0.0.1:{unreachable}")
    wait_for(lambda: b":%d@" % unreachable in outside(source, "CLUSTER NODES"))
    source.call("SET", KEY, 1)
    target.call("CLUSTER", "SETSLOT", SLOT, "IMPORTING", node_id(source))
    reply = outside(source, "MIGRATE", "127.0.0.1", unreachable, KEY, 0, 30_000)
    target.call("CLUSTER", "SETSLOT", SLOT, "STABLE")
    target.call("CONFIG", "SET", "published-address", f"localhost:{target.outer_port}")
    wait_for(lambda: outside(source, "CLUSTER NODES").count(b"localhost") == 2)
    assert reply == "OK"
    assert KEY.encode() in target.call("CLUSTER", "GETKEYSINSLOT", SLOT, 9)
