"""A cluster with TLS and a password on every link."""

import socket
import ssl

import pytest
import redis

from tests.support.certificates import Certificates
from tests.support.ports import BUS_OFFSET
from tests.support.rig import Up, admin
from tests.support.waiting import DEADLINE_S, wait_for

KEYS = {b"key:%d" % number: b"%d" % number for number in range(500)}


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    return Certificates(tmp_path_factory.mktemp("tls"))


@pytest.fixture(scope="module")
def login(certificates):
    return [
        "--cacert",
        certificates.ca,
        "--cert",
        certificates.cert,
        "--key",
        certificates.key,
        "--password",
        "pw",
    ]


@pytest.fixture(scope="module")
def up(tmp_path_factory, login):
    with Up(tmp_path_factory.mktemp("up")) as up:
        up.start(*up.flags, *login)
        yield up


def test_a_peer_without_a_valid_certificate_is_refused_on_every_port(up, certificates, tmp_path):
    for port in [*up.ports, *(port + BUS_OFFSET for port in up.ports[:6])]:
        for identity in (None, Certificates(tmp_path)):
            with socket.create_connection(("127.0.0.1", port), DEADLINE_S) as raw:
                assert is_turned_away(certificates.client_context(identity), raw), port
    assert "error" in admin(
        "status", f"127.0.0.1:{up.port}", "--cacert", certificates.ca, "--password", "pw", status=1
    )


def is_turned_away(context, raw):
    """Nothing is sent after the handshake, so a server that accepted it would keep waiting."""
    try:
        with context.wrap_socket(raw, server_hostname="localhost") as secured:
            return secured.recv(1) == b""
    except (ssl.SSLError, ConnectionError):
        return True


def test_it_reshards_backs_up_and_fails_over(up, certificates, login, tmp_path):
    first, second, replica = (f"127.0.0.1:{up.port + index}" for index in (0, 1, 3))
    options = {"password": "pw", **certificates.client_options()}
    with up.client(**options) as client:
        client.mset_nonatomic(KEYS)
    admin("reshard", second, *login, "--to", first, "--slots", "5461-5699", "--key-by-key")
    assert "atomically" in admin("reshard", second, *login, "--to", first, "--slots", "5700-5999")
    admin("backup", tmp_path, "-c", second, *login)

    def sizes():
        return admin("call", "-c", second, *login, "--json", "DBSIZE")["replies"]

    wait_for(lambda: (found := sizes())[first] == found[replica])
    admin("call", "-c", second, *login, "CONFIG", "SET", "cluster-node-timeout", 600_000)
    up.kill(up.port)
    sentinels = redis.Sentinel([("127.0.0.1", port) for port in up.ports[6:]], sentinel_kwargs=options)
    wait_for(lambda: sentinels.discover_master("shard-1")[1] == up.port + 3, ignoring=redis.RedisError)
    wait_for(
        lambda: len(admin("status", second, *login, "--sentinels", "", "--json", status=1)["problems"]) == 1
    )
    with up.client(up.port + 1, **options) as client:
        assert client.mget_nonatomic(list(KEYS)) == list(KEYS.values())
