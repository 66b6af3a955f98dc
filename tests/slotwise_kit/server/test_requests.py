import pytest

from tests.support.resp import Error, pack


def test_unknown_commands_and_wrong_arity_are_worded_alike(both):
    both.fails("NOPE a b")
    both.fails("NOPE", "x" * 200, "y")
    both.fails("NOPE", *range(100))
    both.fails("AUTH")
    both.fails("ACL")
    both.fails("ACL nope")
    both.fails("ACL GETUSER")
    both.fails("PING a b")
    both("pInG")
    both("PING hello")


def test_a_line_break_in_a_request_cannot_forge_a_reply(server):
    client = server.connect()
    assert client("NOPE", b"a\r\n+OK") == Error(
        "ERR unknown command 'NOPE', with args beginning with: 'a  +OK' "
    )
    assert client("PING") == "PONG"


def test_inline_and_array_requests_can_share_a_pipeline(server):
    client = server.connect()
    client.sock.sendall(b'PING "a b"\r\n' + pack("PING c") + b"\r\nPING\n")
    assert [client.read() for _ in range(3)] == [b"a b", b"c", "PONG"]


@pytest.mark.parametrize(
    ("malformed", "problem"),
    [(b"*1\r\n$x\r\n", "invalid bulk length"), (b"*1\r\n+PING\r\n", "expected '$', got '+'")],
)
def test_a_malformed_request_closes_only_its_connection(server, malformed, problem):
    bystander, client = server.connect(), server.connect()
    client.sock.sendall(pack("PING") + malformed + pack("ACL SETUSER intruder"))
    assert [client.read(), client.read()] == ["PONG", Error(f"ERR Protocol error: {problem}")]
    assert client.is_closed()
    assert bystander("ACL GETUSER intruder") is None


@pytest.mark.parametrize("head", [b"POST / HTTP/1.1", b"PUT / HTTP/1.1\r\nHost: localhost"])
def test_an_http_request_runs_none_of_its_body(server, head):
    client = server.connect()
    client.sock.sendall(head + b"\r\n\r\nACL SETUSER intruder\r\nQUIT\r\n")
    while not client.is_closed():
        client.read()
    assert server.call("ACL DELUSER intruder") == 0
    assert "spoke HTTP" in server.log()


def test_quit_is_answered_and_nothing_after_it(server):
    client = server.connect()
    client.sock.sendall(pack("QUIT") + pack("PING"))
    assert client.read() == "OK"
    assert client.is_closed()


def test_a_renamed_command_is_offered_by_its_new_name_alone(prepare):
    client = prepare('rename-command client guest\nrename-command acl ""').start().connect()
    assert client("GUEST GETNAME") is None
    assert [client(name, "HELP").message[:19] for name in ("CLIENT", "ACL")] == ["ERR unknown command"] * 2
    assert client("COMMAND INFO acl") == [None]


def test_every_command_has_a_summary(server):
    documents = server.connect(3)("COMMAND DOCS")
    nested = [each for top in documents.values() for each in top.get(b"subcommands", {}).values()]
    assert len(documents) == server.call("COMMAND COUNT")
    assert all(each[b"summary"] for each in [*documents.values(), *nested])
