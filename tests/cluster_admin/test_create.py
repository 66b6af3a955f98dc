import socket

from tests.support.ports import reserve_ports
from tests.support.rig import admin, at
from tests.support.sentinels import start_sentinels


def is_blank(node):
    return (
        b"cluster_slots_assigned:0" in node.call("CLUSTER INFO")
        and len(node.call("CLUSTER NODES").splitlines()) == 1
    )


def test_create_takes_names_unusual_bus_ports_and_a_password_from_the_environment(rig):
    nodes = [rig.start_nodes(1, "--cluster-port", reserve_ports())[0] for _ in range(3)]
    assert {node.call("CONFIG SET requirepass 's3cret word'") for node in nodes} == {"OK"}
    env = {"SLOTWISE_NODES": " ".join(f"localhost:{node.port}" for node in nodes)}
    assert "SLOTWISE_PASSWORD" in admin("create", "--replicas", 0, env=env, status=1)
    assert "WRONGPASS" in admin("create", "--replicas", 0, "--password", "other", env=env, status=1)

    env["SLOTWISE_PASSWORD"] = "s3cret word"
    assert "s3cret" not in admin("create", "--replicas", 0, env=env)
    rig.nodes = nodes
    with rig.client(password="s3cret word") as client:
        client.set("bar", "in slot 5061")
        (warning,) = admin("reshard", "--to", at(nodes[1]), "--slots", 5061, "--json", env=env)["warnings"]
        assert "with MIGRATE" in warning
        assert "masterauth" in warning
        assert client.get("bar") == b"in slot 5061"
    assert admin("check", "--json", env=env)["ok"]


def test_create_changes_nothing_until_every_node_and_sentinel_is_fit(rig):
    rig.nodes = rig.start_nodes(3)
    plain, absent = rig.servers.start(), f"127.0.0.1:{reserve_ports()}"

    refusal = rig("create", "--replicas", 0, at(plain), absent, status=1)
    assert f"{at(plain)} refused CLUSTER INFO" in refusal
    assert f"cannot connect to {absent}" in refusal
    assert f"sentinel {absent}" in rig("create", "--replicas", 0, "--sentinels", absent, status=1)
    plan = rig("create", "--replicas", 0, "--dry-run", "--json")
    assert f"Give slots 0-5460 to {at(rig.nodes[0])}" in [step["text"] for step in plan["steps"]]
    assert all(map(is_blank, rig.nodes))


def test_create_names_the_pair_that_cannot_connect_and_finishes_on_a_second_run(rig):
    with socket.create_server(("127.0.0.1", 0)) as mute:
        wrong_port = mute.getsockname()[1]
        rig.nodes = [*rig.start_nodes(1), *rig.start_nodes(1, "--cluster-announce-bus-port", wrong_port)]
        first, second = map(at, rig.nodes)
        failure = rig("create", "--replicas", 0, "--timeout", 3, status=1)
    assert f"{first} cannot connect to {second} on its bus at 127.0.0.1:{wrong_port}" in failure

    assert rig.nodes[1].call("CONFIG SET cluster-announce-bus-port 0") == "OK"
    rig("create", "--replicas", 0)
    assert rig("check", "--json")["ok"]


def test_an_acl_user_operates_a_cluster_that_mixes_in_redis_nodes_and_sentinels(rig):
    rig.nodes = rig.start_nodes(["redis", "slotwise"])
    rig.sentinels = start_sentinels(rig.servers, ["redis", "slotwise"])
    for node in rig.nodes:
        assert node.call("ACL SETUSER operator on >pw ~* &* +@all") == "OK"
        assert node.call("ACL SETUSER default off") == "OK"
    login = ["--user", "operator", "--password", "pw"]
    rig("create", "--replicas", 0, *login)
    with rig.client(username="operator", password="pw") as client:
        client.set("foo", "in slot 12182")
        output = rig("reshard", "--to", at(rig.nodes[0]), "--slots", 12182, *login)
        assert f"with MIGRATE: {at(rig.nodes[0])} runs Redis 7" in output
        assert client.get("foo") == b"in slot 12182"
    for measure in ("memory", "load"):
        assert "has no CLUSTER SLOT-STATS" in rig("rebalance", "--by", measure, *login, status=1)
    assert "slot 12182 (1 keys" in rig("rebalance", "--by", "keys", *login)
    assert "2 nodes and 2 sentinels" in rig("check", *login)
