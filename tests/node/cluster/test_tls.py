"""A cluster with TLS and a password on every link, and no plain port."""

import socket
import ssl
import subprocess
import sys

import pytest
import redis

from node.cluster.protocol import codec
from node.cluster.protocol.messages import PRIMARY, Address, Kind, Message
from tests.faults.detection import QUICK_NODE_TIMEOUT_MS
from tests.support.certificates import Certificates
from tests.support.clusters import NODE_TIMEOUT_MS
from tests.support.ports import BUS_OFFSET, reserve_ports
from tests.support.servers import program, python_environment
from tests.support.waiting import DEADLINE_S, wait_for

PASSWORD = "open-sesame"
BUS_PING = codec.encode(Message(Kind.PING, "a" * 40, Address(), PRIMARY, "", 0, 0, 0, 0, 0, 0, True))


class SecuredCluster:
    def __init__(self, servers):
        self.certificates = Certificates(servers.folder / "ours")
        self.options = {
            "password": PASSWORD,
            "socket_timeout": DEADLINE_S,
            **self.certificates.client_options(),
        }
        self.nodes = [self._start(servers) for _ in range(6)]
        for node in self.nodes:
            wait_for(node.secured.ping, ignoring=redis.RedisError)
        self.admin("create", *(f"127.0.0.1:{node.port}" for node in self.nodes), "--replicas", 1)

    def admin(self, *arguments):
        files = self.certificates
        access = ["--cacert", files.ca, "--cert", files.cert, "--key", files.key, "--password", PASSWORD]
        command = [sys.executable, "-m", "cluster_admin", *map(str, arguments), *access, "--yes"]
        result = subprocess.run(
            command, env=python_environment(), capture_output=True, text=True, check=False
        )
        assert result.returncode == 0, result.stdout + result.stderr

    def _start(self, servers):
        port, published_port = reserve_ports(), reserve_ports()
        directives = {
            "port": 0,
            "tls-port": port,
            "bind": "127.0.0.1",
            "save": "",
            "cluster-enabled": "yes",
            "cluster-node-timeout": NODE_TIMEOUT_MS,
            "repl-diskless-sync-delay": 0,
            "tls-cluster": "yes",
            "tls-replication": "yes",
            "requirepass": PASSWORD,
            "masterauth": PASSWORD,
            "published-port": published_port,
            "published-address": f"localhost:{published_port}",
        }
        flags = [word for name, value in directives.items() for word in (f"--{name}", str(value))]
        node = servers.add([*program("slotwise"), *flags, *self.certificates.server_flags()], port)
        node.published_port = published_port
        node.secured = node.client(**self.options)
        return node.start(ready=False)


@pytest.fixture(scope="module")
def cluster(module_servers):
    return SecuredCluster(module_servers)


def answer_to(port, request, context):
    """The first bytes that come back, or none if the connection is refused or closed."""
    try:
        with socket.create_connection(("127.0.0.1", port), DEADLINE_S) as plain:
            link = plain if context is None else context.wrap_socket(plain, server_hostname="127.0.0.1")
            with link:
                link.sendall(request)
                return link.recv(4)
    except (ssl.SSLError, ConnectionError):
        return b""


@pytest.mark.parametrize("listener", ["clients", "published", "bus"])
def test_a_peer_without_a_valid_certificate_is_refused(cluster, listener, tmp_path):
    node, ours = cluster.nodes[-1], cluster.certificates
    port = {"clients": node.port, "published": node.published_port, "bus": node.port + BUS_OFFSET}[listener]
    request, answer = (BUS_PING, b"RCmb") if listener == "bus" else (b"PING\r\n", b"-NOA")
    assert answer_to(port, request, ours.client_context(ours)) == answer
    assert answer_to(port, request, ours.client_context()) == b""
    assert answer_to(port, request, ours.client_context(Certificates(tmp_path))) == b""
    assert answer_to(port, request, None) != answer


def test_the_cluster_reshards_and_fails_over(cluster):
    expected = {f"key{number}": b"%d" % number for number in range(1000)}
    source, target = [node for node in cluster.nodes if node.secured.role()[0] == b"master"][:2]
    with redis.RedisCluster("127.0.0.1", source.port, **cluster.options) as client:
        client.mset_nonatomic(expected)
    before = target.secured.dbsize()
    ends = ["--from", f"127.0.0.1:{source.port}", "--to", f"127.0.0.1:{target.port}"]
    cluster.admin("reshard", f"127.0.0.1:{source.port}", *ends, "--total", 5600, "--key-by-key")
    cluster.admin("reshard", f"127.0.0.1:{source.port}", *ends, "--total", 5800)
    moved = target.secured.dbsize()
    assert moved > before

    replica_port = wait_for(lambda: target.secured.info("replication").get("slave0"))["port"]
    (replica,) = [node for node in cluster.nodes if node.port == replica_port]
    wait_for(lambda: replica.secured.dbsize() == moved, ignoring=redis.BusyLoadingError)
    target.kill()
    for node in set(cluster.nodes) - {target}:
        node.secured.config_set("cluster-node-timeout", QUICK_NODE_TIMEOUT_MS)
    wait_for(lambda: replica.secured.role()[0] == b"master")

    def read_through_the_published_ports():
        with redis.RedisCluster("localhost", source.published_port, **cluster.options) as client:
            return client.mget_nonatomic(list(expected))

    errors = (redis.RedisError, redis.exceptions.RedisClusterException)
    assert wait_for(read_through_the_published_ports, ignoring=errors) == list(expected.values())
