import contextlib

import pytest

from tests.support.resp import Error, pack
from tests.support.waiting import wait_for

MB = 1 << 20


@pytest.mark.parametrize(
    "request_",
    [
        "HELLO 4",
        "HELLO three",
        "HELLO 2 COLOUR red",
        "CLIENT SETNAME 'a b'",
        "CLIENT KILL 127.0.0.1:1",
        "CLIENT KILL ID 0",
        "CLIENT KILL TYPE odd",
        "CLIENT KILL USER nobody",
        "CLIENT LIST TYPE odd",
    ],
)
def test_bad_requests_are_refused_alike(both, request_):
    both.fails(request_)


def test_a_library_s_name_is_checked(server):
    assert server.call("CLIENT SETINFO colour red") == Error("ERR Unrecognized option 'colour'")
    assert server.call("CLIENT SETINFO lib-name 'a b'").message.startswith(
        "ERR lib-name cannot contain spaces"
    )


def test_redis_py_reads_the_list(server):
    subscriber = server.connect()
    subscriber("CLIENT SETNAME ears")
    subscriber("SUBSCRIBE a b")
    (listed,) = server.client().client_list("pubsub")
    assert (listed["name"], listed["flags"], listed["sub"], listed["cmd"]) == ("ears", "P", "2", "subscribe")
    assert server.client().client_info()["lib-name"].startswith("redis-py")


def test_kill_spares_the_caller_unless_told_not_to(server):
    caller, other = server.connect(), server.connect()
    own_id, other_id = caller("CLIENT ID"), other("CLIENT ID")
    assert [caller(f"CLIENT KILL ID {each}") for each in (own_id, other_id)] == [0, 1]
    assert other.is_closed()
    assert caller(f"CLIENT KILL ID {own_id} SKIPME NO") == 1
    assert caller.is_closed()


def test_subscriptions_are_counted_alike(both):
    for request in ("UNSUBSCRIBE", "SUBSCRIBE a", "PSUBSCRIBE a*", "SUBSCRIBE a", "PING", "PING x"):
        both(request)
    for request in ("UNSUBSCRIBE b", "UNSUBSCRIBE", "PUNSUBSCRIBE", "ACL WHOAMI"):
        both(request)


def test_only_in_resp3_may_a_subscriber_run_other_commands(server):
    old, new = server.connect(2), server.connect(3)
    for client in (old, new):
        client("SUBSCRIBE a")
    assert old("ACL WHOAMI").message.startswith("ERR Can't execute 'acl|whoami'")
    assert new("ACL WHOAMI") == b"default"


def test_timeout_spares_subscribers_and_maxclients_turns_the_next_one_away(prepare):
    server = prepare("timeout 1\nmaxclients 2").start()

    def subscribed():
        client = server.connect()
        return not isinstance(client("SUBSCRIBE a"), Error) and client

    first, second = (wait_for(subscribed, ignoring=ConnectionError) for _ in range(2))
    assert server.connect().read() == Error("ERR max number of clients reached")
    second("UNSUBSCRIBE")
    assert second.is_closed()
    assert first("PING") == [b"pong", b""]


def test_input_and_output_have_limits(prepare):
    server = prepare("client-query-buffer-limit 2mb\nclient-output-buffer-limit normal 2mb 0 0").start()
    for data, complaint in (
        (b"*1\r\n$9000000\r\n" + b"x" * 3 * MB, "max query buffer length"),
        (pack("PING", b"x" * MB) * 30, "output buffer limits"),
    ):
        with contextlib.suppress(ConnectionError):
            server.connect().sock.sendall(data)
        wait_for(lambda text=complaint: text in server.log())
    assert server.call("PING") == "PONG"
