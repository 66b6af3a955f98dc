from tests.support.resp import Error


def test_bad_rules_and_logins_are_refused_alike(both):
    for rules in ("+nothing", "~* ~a", "#abc", "<unknown", "(+ping", "+client|id|x", "sideways"):
        both.fails(f"ACL SETUSER bad {rules}")
    both("ACL GETUSER bad")
    for request in (
        "ACL DELUSER default",
        "ACL CAT a b",
        "ACL DRYRUN nobody PING",
        "AUTH pw",
        "AUTH nobody pw",
    ):
        both.fails(request)


def test_until_a_client_logs_in_it_may_do_little_and_send_less(prepare):
    server = prepare("requirepass sesame").start()
    assert server.call("PING") == Error("NOAUTH Authentication required.")
    assert server.call("HELLO 3").message.startswith("NOAUTH")
    assert server.call("AUTH nope").message.startswith("WRONGPASS")
    for data, problem in ((b"*11\r\n", "multibulk length"), (b"*1\r\n$20000\r\n", "bulk length")):
        client = server.connect()
        client.sock.sendall(data)
        assert client.read() == Error(f"ERR Protocol error: unauthenticated {problem}")
    for protocol in (2, 3):
        client = server.client(password="sesame", protocol=protocol, client_name="shop")
        assert {"name": "shop", "resp": str(protocol)}.items() <= client.client_info().items()
        assert client.client_list(client_id=list(range(1000, 1020))) == []


def test_commands_and_channels_are_checked_and_refusals_logged(prepare):
    server = prepare("user app on >pw +subscribe +psubscribe +publish &news.*").start()
    client = server.connect(3)
    assert client("AUTH app pw") == "OK"
    assert client("ACL USERS") == Error("NOPERM User app has no permissions to run the 'acl|users' command")
    for request in ("SUBSCRIBE news.uk a", "PSUBSCRIBE news.u*", "PUBLISH b news.uk"):
        assert client(request) == Error("NOPERM No permissions to access a channel")
    assert client("PSUBSCRIBE news.*").value[2] == 1
    entries = server.connect(3)("ACL LOG")
    assert [each[b"object"] for each in entries] == [b"b", b"news.u*", b"a", b"acl|users"]
    assert b" cmd=publish user=app " in entries[0][b"client-info"]


def test_clients_that_lose_their_rights_are_closed(server):
    server.call("ACL SETUSER app on nopass +@all &a &b")
    on_a, on_b = server.connect(), server.connect()
    for client, channel in ((on_a, "a"), (on_b, "b")):
        client("AUTH app x")
        client("SUBSCRIBE", channel)
    server.call("ACL SETUSER app resetchannels &b")
    assert on_a.is_closed()
    assert on_b("PING") == [b"pong", b""]
    server.call("ACL DELUSER app")
    assert on_b.is_closed()


def test_a_password_that_a_user_line_overrides_is_warned_of(prepare):
    server = prepare("requirepass sesame\nuser default on nopass +@all").start()
    assert "requirepass has no effect" in server.log()


def test_the_acl_file_is_saved_for_redis_too_and_reloaded_whole_or_not_at_all(prepare, servers):
    server = prepare("aclfile users.acl")
    path = server.folder / "users.acl"
    path.write_text("# Ours\r\nuser app on >a#b +ping ~* # reads\r\n", encoding="utf-16")
    server.start()
    assert server.call("AUTH app a#b") == "OK"
    assert (server.call("ACL SETUSER extra on (+@all %W~w*)"), server.call("ACL SAVE")) == ("OK", "OK")
    assert servers.start("--aclfile", path, kind="redis").call("ACL DRYRUN extra SET w1 1") == "OK"
    path.write_text("user other on\nuser broken +nothing\n")
    assert "users.acl, line 2" in server.call("ACL LOAD").message
    assert server.call("ACL USERS") == [b"app", b"default", b"extra"]
    path.write_text("user other on\n")
    assert (server.call("ACL LOAD"), server.call("ACL USERS")) == ("OK", [b"default", b"other"])
