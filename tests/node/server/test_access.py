import pytest

from tests.support.resp import Error
from tests.support.waiting import wait_for


@pytest.fixture
def as_user(both):
    """Logs both connections in as a user with the given rules."""

    def log_in(rules):
        both(f"ACL SETUSER app reset on >pw {rules}")
        both("AUTH app pw")

    yield log_in
    both("RESET")
    both("ACL DELUSER app")


def test_commands_keys_and_channels_are_refused_alike(both, as_user):
    as_user("+@read +set +publish -strlen %R~r* %W~w* &news.*")
    for allowed in ("GET r1", "SET w1 v", "EXISTS w1", "PUBLISH news.uk hello"):
        both(allowed)
    for refused in ("GET w1", "SET r1 v", "SET w1 v GET", "MGET r1 x", "STRLEN r1", "DEL w1", "PUBLISH x y"):
        both.fails(refused)


def test_one_selector_must_allow_the_whole_request(both, as_user):
    as_user("(+mget ~a) (+mget ~b)")
    both("MGET b")
    both.fails("MGET a b")


def test_a_script_has_only_its_callers_rights(both, as_user):
    as_user("+eval +get ~a")
    both("EVAL", "return redis.call('get', 'a')", 0)
    both.fails_with_same_code("EVAL", "return redis.call('get', 'b')", 0)


def test_the_log_and_the_counters_say_what_was_refused(servers):
    server = servers.start("--user", "app", "on", ">pw", "+get", "+multi", "~a")
    client = server.connect()
    for request in ("AUTH app wrong", "AUTH app pw", "GET b", "GET b", "MULTI", "SET a 1"):
        client(request)
    entries = server.connect(3)("ACL LOG")
    assert [(each[b"reason"], each[b"context"], each[b"object"], each[b"count"]) for each in entries] == [
        (b"command", b"multi", b"set", 1),
        (b"key", b"toplevel", b"b", 2),
        (b"auth", b"toplevel", b"AUTH", 1),
    ]
    assert b" cmd=set user=app " in entries[0][b"client-info"]
    assert server.info("stats")["acl_access_denied_key"] == "2"


def test_a_blocked_client_that_loses_its_key_is_refused(servers):
    server = servers.start("--user", "app", "on", "nopass", "+@all", "~*")
    blocked = server.connect()
    blocked("AUTH app x")
    blocked.send("BLPOP list 0")
    wait_for(lambda: server.info("clients")["blocked_clients"] == "1")
    server.call("ACL SETUSER app resetkeys")
    server.call("RPUSH list x")
    assert blocked.read() == Error("NOPERM No permissions to access a key")


def test_no_password_reaches_monitor_slowlog_or_the_log(servers):
    server = servers.start("--slowlog-log-slower-than", 0, "--loglevel", "debug")
    monitor, client = server.connect(), server.connect()
    monitor("MONITOR")
    for request in (
        "ACL SETUSER app on >hunter2 +@all",
        "AUTH app hunter2",
        "AUTH hunter2",
        "HELLO 2 AUTH app hunter2",
        "HELLO 9 SETNAME AUTH AUTH app hunter2",
        "CONFIG SET hz 10 masterauth hunter2",
        "CONFIG SET requirepas hunter2",
        "CONFIG SET hz requirepass hunter2",
        "ECHO end",
    ):
        client(request)
    lines = [monitor.read()]
    while "end" not in lines[-1]:
        lines.append(monitor.read())
    seen = repr([lines, client("SLOWLOG GET -1"), client("ACL LOG"), server.log()])
    assert seen.count("(redacted)") > 10
    assert "hunter2" not in seen
