import socket

import pytest
import redis

from tests.support.certificates import Certificates
from tests.support.ports import reserve_ports
from tests.support.waiting import DEADLINE_S


@pytest.fixture
def certificates(tmp_path):
    return Certificates(tmp_path / "ours")


@pytest.fixture
def tls_port():
    return reserve_ports()


@pytest.fixture
def server(servers, certificates, tls_port):
    return servers.start("--tls-port", tls_port, *certificates.server_flags())


def answers(port, context):
    try:
        with context.wrap_socket(
            socket.create_connection(("127.0.0.1", port), DEADLINE_S), server_hostname="localhost"
        ) as sock:
            sock.sendall(b"PING\r\n")
            return sock.recv(100) == b"+PONG\r\n"
    except TimeoutError:
        raise
    except OSError:
        return False


def test_large_values_and_pipelines_pass_through_tls(server, certificates, tls_port):
    value = bytes(range(256)) * 20_000
    patient = {"socket_timeout": DEADLINE_S, "socket_connect_timeout": DEADLINE_S, "retry": None}
    with redis.Redis("127.0.0.1", tls_port, **patient, **certificates.client_options()) as client:
        replies = client.pipeline().set("k", value).get("k").get("k").execute()
    assert replies == [True, value, value]


def test_a_client_needs_a_certificate_from_the_authority(server, certificates, tls_port, tmp_path):
    assert answers(tls_port, certificates.client_context(certificates))
    assert not answers(tls_port, certificates.client_context())
    assert not answers(tls_port, certificates.client_context(Certificates(tmp_path / "other")))
    assert server.call("CONFIG SET tls-auth-clients optional") == "OK"
    assert answers(tls_port, certificates.client_context())


def test_certificates_can_be_replaced_and_a_bad_one_changes_nothing(server, certificates, tls_port, tmp_path):
    assert "cannot use the certificate nowhere" in server.call("CONFIG SET tls-cert-file nowhere").message
    assert answers(tls_port, certificates.client_context(certificates))
    new = Certificates(tmp_path / "new")
    assert server.call("CONFIG", "SET", *(word.removeprefix("--") for word in new.server_flags())) == "OK"
    assert answers(tls_port, new.client_context(new))
