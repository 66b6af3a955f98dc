import sys

import pytest

from tests.support.ports import reserve_ports
from tests.support.resp import Error, pack
from tests.support.waiting import wait_for

NODE_WITH_A_FAULT = """
from node.dispatch.table import command
from node.main import main

@command("BROKEN", arity=1, group="server")
def broken(call, args):
    return 1 / 0

main()
"""


def test_unknown_commands_and_wrong_arity_are_worded_alike(both):
    both.fails("NOPE a b")
    both.fails("NOPE", "x" * 200, "y")
    both.fails("GET")
    both.fails("OBJECT")
    both.fails("OBJECT nope")
    both.fails("OBJECT ENCODING")
    both("gEt a")


def test_a_line_break_in_a_request_cannot_forge_a_reply(node):
    client = node.connect()
    assert client("NOPE", b"a\r\n+OK") == Error(
        "ERR unknown command 'NOPE', with args beginning with: 'a  +OK' "
    )
    assert client("PING") == "PONG"


def test_inline_and_array_requests_can_share_a_pipeline(node):
    client = node.connect()
    client.sock.sendall(b'SET k "a b"\r\n' + pack("GET k") + b"\r\nSTRLEN k\n")
    assert [client.read() for _ in range(3)] == ["OK", b"a b", 3]


def test_a_malformed_request_closes_only_its_connection(node):
    bystander, client = node.connect(), node.connect()
    client.sock.sendall(pack("SET k v") + b"*1\r\n$x\r\n" + pack("DEL k"))
    assert client.read() == "OK"
    assert client.read() == Error("ERR Protocol error: invalid bulk length")
    assert client.is_closed()
    assert bystander("GET k") == b"v"


def test_an_http_request_runs_none_of_its_body(node):
    client = node.connect()
    client.sock.sendall(b"POST / HTTP/1.1\r\nHost: localhost\r\n\r\nSET k v\r\n")
    assert client.is_closed()
    assert node.call("EXISTS k") == 0


def test_a_client_may_send_a_whole_pipeline_before_it_reads(node):
    client = node.connect()
    value = b"v" * 1000
    client.sock.sendall(pack("ECHO", value) * 20_000)
    assert node.call("PING") == "PONG"
    assert all(client.read() == value for _ in range(20_000))


def test_a_pipeline_of_slow_commands_gives_way_after_each(node):
    client, other = node.connect(), node.connect()
    assert other("PING") == "PONG"
    node.pause()  # So that both are ready in one turn, whichever is served first.
    client.sock.sendall(pack("DEBUG SLEEP 0.01") + pack("GET k"))
    other.send("SET k between")
    node.resume()
    assert [client.read(), client.read(), other.read()] == ["OK", b"between", "OK"]


def test_a_large_value_comes_back_whole(node):
    client = node.connect()
    value = bytes(range(256)) * 40_000
    assert client("SET", "k", value) == "OK"
    assert client("MGET k missing k") == [value, None, value]


def test_a_fault_in_a_handler_is_logged_and_answered(servers):
    port = reserve_ports()
    server = servers.add(
        [sys.executable, "-c", NODE_WITH_A_FAULT, "--port", str(port), "--bind", "127.0.0.1"], port
    )
    client = server.start().connect()
    assert client("BROKEN").message.startswith("ERR internal error in the 'broken' command")
    assert client("PING") == "PONG"
    assert "ZeroDivisionError" in server.log()
    server.log_path.write_text("")  # The fixture would take the traceback for a real fault.


def test_keys_that_no_one_reads_are_removed_when_they_expire(node):
    client = node.connect()
    client.sock.sendall(b"".join(pack("SET", number, "v", "PX", 30) for number in range(3000)))
    assert {client.read() for _ in range(3000)} == {"OK"}
    wait_for(lambda: client("DBSIZE") == 0)


@pytest.mark.parametrize("protocol", [2, 3])
def test_redis_py_logs_in_and_names_itself(servers, protocol):
    server = servers.start("--requirepass", "sesame")
    assert server.call("GET k") == Error("NOAUTH Authentication required.")
    assert server.call("AUTH nope").message.startswith("WRONGPASS")
    client = server.client(password="sesame", protocol=protocol, client_name="shop", db=3)
    assert client.set("k", "v")
    assert {"name": "shop", "db": 3}.items() <= client.client_info().items()
