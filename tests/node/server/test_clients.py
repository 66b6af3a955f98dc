import contextlib

import pytest

from tests.support.resp import Error, pack
from tests.support.waiting import wait_for

MB = 1 << 20


def flood(client, data):
    """Send until done, or until the server closes the connection."""
    with contextlib.suppress(ConnectionError):
        client.sock.sendall(data)


def counter(server, name):
    return int(server.info()[name])


@pytest.mark.parametrize(
    "request_",
    [
        "PAUSE -1",
        "PAUSE 1 SOME",
        "UNBLOCK 1 LATER",
        "REPLY MAYBE",
        "NO-EVICT MAYBE",
        "CACHING YES",
        "TRACKING ON PREFIX a",
        "TRACKING ON BCAST OPTIN",
        "TRACKING ON REDIRECT 99999999",
        "TRACKING ON BCAST PREFIX ab PREFIX a",
    ],
)
def test_bad_requests_are_refused_alike(both, request_):
    both.fails(f"CLIENT {request_}")


def test_replies_can_be_skipped_or_turned_off(node):
    client = node.connect()
    for request in ("CLIENT REPLY SKIP", "ECHO 1", "ECHO 2", "CLIENT REPLY OFF", "ECHO 3", "CLIENT REPLY ON"):
        client.send(request)
    assert [client.read(), client.read(), client("ECHO 4")] == [b"2", "OK", b"4"]


def test_a_transaction_cannot_drop_replies_that_it_has_announced(node):
    client = node.connect()
    for request in ("MULTI", "CLIENT REPLY OFF", "PING"):
        client(request)
    assert client("EXEC") == [Error("ERR Command not allowed inside a transaction"), "PONG"]


def test_a_pause_holds_writes_but_not_reads_and_unblock_ends_a_wait(node):
    writer, waiter = node.connect(), node.connect()
    waiter_id = waiter("CLIENT ID")
    waiter.send("BLPOP list 0")
    wait_for(lambda: counter(node, "blocked_clients") == 1)
    node.call("CLIENT PAUSE 600000 WRITE")
    writer.send("SET k v")
    wait_for(lambda: counter(node, "blocked_clients") == 2)
    assert node.call("GET k") is None
    assert node.call(f"CLIENT UNBLOCK {waiter_id} ERROR") == 1
    node.call("CLIENT UNPAUSE")
    assert (writer.read(), waiter.read()) == ("OK", Error("UNBLOCKED client unblocked via CLIENT UNBLOCK"))


def test_info_describes_a_pause_as_valkey_does(node, valkey):
    def pause_in(server):
        info = server.info("clients")
        return (
            info["paused_reason"],
            info["paused_actions"],
            int(info["paused_timeout_milliseconds"]) // 10**6,
        )

    for request in ("CLIENT PAUSE 1900000 WRITE", "CLIENT UNPAUSE"):
        assert node.call(request) == valkey.call(request) == "OK"
        assert pause_in(node) == pause_in(valkey)


def test_timeout_closes_the_idle_but_not_those_who_wait(servers):
    server = servers.start()
    subscriber, blocked, idle = server.connect(3), server.connect(), server.connect()
    subscriber("SUBSCRIBE a")
    blocked.send("BLPOP list 0")
    wait_for(lambda: counter(server, "blocked_clients") == 1)
    idle("CONFIG SET timeout 1")
    assert idle.is_closed()
    assert subscriber("CONFIG SET timeout 0") == "OK"  # Or a new connection could be closed before it speaks.
    assert server.call("PUBLISH a x") == 1
    assert counter(server, "blocked_clients") == 1


@pytest.fixture(scope="module")
def limited(module_servers):
    server = module_servers.start("--client-query-buffer-limit", "2mb")
    server.call("SET", "big", b"x" * MB)
    return server


def test_a_declared_length_takes_no_memory_and_input_has_a_limit(limited):
    client = limited.connect()
    client.sock.sendall(pack("PING") + b"*2000000000\r\n$500000000\r\n")
    assert client.read() == "PONG"  # So the lengths have been read too.
    wait_for(lambda: counter(limited, "client_recent_max_input_buffer"))
    assert counter(limited, "mem_clients_normal") < MB
    flood(client, b"x" * 3 * MB)
    assert client.is_closed()
    assert counter(limited, "client_query_buffer_limit_disconnections") == 1


def test_a_client_that_never_reads_is_counted_and_then_closed_at_the_limit(limited):
    client = limited.connect()
    client.sock.sendall(pack("GET big") * 40)
    wait_for(lambda: counter(limited, "mem_clients_normal") > 10 * MB)
    limited.call("CONFIG SET client-output-buffer-limit 'normal 5mb 0 0'")
    wait_for(lambda: counter(limited, "client_output_buffer_limit_disconnections") == 1)
    limited.call("CONFIG SET client-output-buffer-limit 'normal 0 0 0'")
    assert counter(limited, "mem_clients_normal") < MB


def test_maxmemory_clients_closes_the_largest_that_is_not_exempt(limited):
    small, large, exempt = (limited.connect() for _ in range(3))
    exempt("CLIENT NO-EVICT ON")
    for client, size in ((small, 1000), (large, MB), (exempt, MB + 1000)):
        client.sock.sendall(b"*2\r\n$4\r\nECHO\r\n$%d\r\n" % size + b"x" * (size - 1))
    wait_for(lambda: counter(limited, "mem_clients_normal") > 2 * MB)
    limited.call("CONFIG SET maxmemory-clients 1500kb")
    assert large.is_closed()
    limited.call("CONFIG SET maxmemory-clients 0")
    for client in (small, exempt):
        client.sock.sendall(b"x\r\n")
        assert client.read().startswith(b"x")


def test_limits_are_lifted_when_the_password_is_removed(servers):
    server = servers.start("--requirepass", "pw")
    waiting, admin = server.connect(), server.connect()
    assert waiting("PING") == Error("NOAUTH Authentication required.")
    admin("AUTH pw")
    admin("CONFIG SET requirepass ''")
    assert waiting("EXISTS", *range(20)) == 0
