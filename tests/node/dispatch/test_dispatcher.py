import sys

from tests.support.ports import reserve_ports
from tests.support.resp import pack
from tests.support.waiting import wait_for

NODE_WITH_A_FAULT = """
from node.dispatch.table import command
from node.main import main

@command("BROKEN", arity=1, group="server")
def broken(call, args):
    return 1 / 0

main()
"""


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
