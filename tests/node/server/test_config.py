import socket

import pytest

from tests.support.ports import reserve_ports
from tests.support.resp import Error, RespClient
from tests.support.waiting import DEADLINE_S

OLD_FILE = """\
# As Redis 5 had it.
pidfile node.pid
unixsocket node.sock
unixsocketperm 700
slave-read-only yes
min-slaves-to-write 0
hash-max-ziplist-entries 7
list-max-ziplist-entries 512
client-output-buffer-limit slave 1mb 1mb 5
activedefrag no
activedefrag yes
rename-command KEYS list-keys
rename-command FLUSHALL ""
"""


def test_get_knows_patterns_old_spellings_and_any_case(both):
    both("CONFIG GET slave-priority")
    both("CONFIG GET lfu-log-f?ctor lfu-log-factor")
    both("CONFIG GET client-output-buffer-limit")
    both("CONFIG GET nothing")


@pytest.mark.parametrize(
    "changes",
    [
        "nothing 1",
        "maxmemory lots",
        "hz x",
        "maxmemory-samples 1 timeout -1",
        "daemonize yes",
        "dir /",
        "timeout 1 timeout 2",
        "maxmemory-policy often",
        "save 1",
        "timeout 1 hz",
    ],
)
def test_a_bad_change_is_refused_alike_and_changes_nothing(both, changes):
    before = both.ours("CONFIG GET *")
    both.fails(f"CONFIG SET {changes}")
    assert both.ours("CONFIG GET *") == before


def test_an_old_file_takes_effect(servers):
    server = servers.start(config=OLD_FILE)
    assert server.call("CONFIG GET hash-max-listpack-entries")[1] == b"7"
    assert server.call("list-keys *") == []
    assert all("unknown command" in server.call(each).message for each in ("KEYS *", "FLUSHALL"))
    assert server.log().count("activedefrag") == 1
    assert (server.folder / "node.pid").read_text() == f"{server.process.pid}\n"
    assert (server.folder / "node.sock").stat().st_mode & 0o777 == 0o700
    assert server.stop() == 0
    assert not list(server.folder.glob("node.*"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\nmaxmemroy 1gb", "server.conf, line 2: 'maxmemroy': Bad directive"),
        ("rename-command NOTHING x", "No such command in rename-command"),
        ("user a on +nothing", "Unknown command or category"),
    ],
)
def test_a_bad_file_stops_start_up(servers, text, message):
    server = servers.start(config=text, ready=False)
    assert server.process.wait(DEADLINE_S) == 1
    assert message in server.log()


def test_a_rewritten_file_brings_back_settings_and_users_and_suits_redis(servers):
    server = servers.start(config=OLD_FILE.replace("activedefrag yes\n", ""))
    client = server.connect()
    assert client("CONFIG", "SET", "maxmemory", "3gb", "masterauth", 'a "b" #\n') == "OK"
    assert client("ACL", "SETUSER", "app", "on", ">pw", "~it's*", "+@read", "(~x +set)") == "OK"
    assert client("CONFIG REWRITE") == "OK"
    before = client("CONFIG GET *"), client("ACL LIST")
    server.stop()
    server.start()
    assert (server.call("CONFIG GET *"), server.call("ACL LIST")) == before
    peer = servers.start(
        "--dir", servers.folder, kind="redis", config=(server.folder / "server.conf").read_text()
    )
    assert peer.call("CONFIG GET masterauth")[1] == b'a "b" #\n'
    assert peer.call("ACL DRYRUN app SET x 1") == "OK"


def test_a_rewrite_does_not_disarm_a_password_that_is_added_later(servers):
    server = servers.start(config="")
    server.call("CONFIG REWRITE")
    server.stop()
    assert server.start("--requirepass", "pw").call("GET k") == Error("NOAUTH Authentication required.")


def test_the_port_moves_and_stays_put_if_the_new_one_is_taken(servers):
    server = servers.start()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        reply = server.call("CONFIG SET hz 20 port " + str(taken.getsockname()[1]))
    assert isinstance(reply, Error)
    assert "Unable to listen on this port" in reply.message
    assert server.call("CONFIG GET hz")[1] == b"10"
    port = reserve_ports()
    assert server.call(f"CONFIG SET port {port}") == "OK"
    with RespClient(port) as client:
        assert client("PING") == "PONG"


def test_debug_and_protected_directives_are_closed_until_enabled(servers):
    closed, opened = servers.start(), servers.start("--enable-protected-configs", "local")
    for request in ("DEBUG SLEEP 0", "DEBUG HELP"):
        assert "DEBUG command not allowed" in closed.call(request).message
    assert "protected" in closed.call("CONFIG SET dbfilename x").message
    (opened.folder / "moved").mkdir()
    assert (opened.call("CONFIG SET dir moved"), opened.call("SAVE")) == ("OK", "OK")
    assert (opened.folder / "moved" / "dump.rdb").exists()


def test_the_announced_version_changes_hello_and_info_alone(servers):
    server = servers.start()
    client = server.connect(protocol=3)
    assert client("HELLO")[b"version"] == b"7.2.4"
    for bad in ("7.4", "7.4.0.1", "v7.4.0", "07.4.0", "7.4.0\n", "7.4.0-rc1", ""):
        assert "three numbers" in client("CONFIG", "SET", "announce-redis-version", bad).message
    assert client("CONFIG SET announce-redis-version 7.4.0") == "OK"
    assert (client("HELLO")[b"version"], server.info("server")["redis_version"]) == (b"7.4.0", "7.4.0")
    assert client("EVAL 'return redis.REDIS_VERSION' 0") == b"7.2.4"


def test_a_bind_address_that_cannot_be_encoded_is_refused_and_the_node_still_listens(servers):
    server = servers.start()
    assert "Could not listen" in server.call("CONFIG", "SET", "bind", b"\xff..").message
    assert "not a host" in server.call("CONFIG", "SET", "bind-source-addr", b"\xff..").message
    assert server.call("CONFIG GET bind") == [b"bind", b"127.0.0.1"]


def test_a_refused_change_of_requirepass_leaves_the_default_users_password(servers):
    server = servers.start()
    admin = server.connect()
    admin("ACL SETUSER default >secret")
    assert "failed" in admin("CONFIG SET requirepass other maxclients 4294967295").message
    assert server.call("PING") == Error("NOAUTH Authentication required.")
    assert server.call("AUTH secret") == "OK"
