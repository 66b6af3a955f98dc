from tests.support.datasets import AOF, FAR_FUTURE_MS, last_increment, restart
from tests.support.rdb_samples import VALUES, payload
from tests.support.resp import Error, pack

PLAIN = payload(VALUES["string"])


def test_restore_creates_and_replaces(both):
    both("DUMP missing")
    both("RESTORE", "k", 0, PLAIN)
    both.fails("RESTORE", "k", 0, PLAIN)
    both("RESTORE", "k", FAR_FUTURE_MS, payload(VALUES["list"]), "replace", "absttl")
    both("LRANGE k 0 -1")
    both("PEXPIRETIME k")
    both("RESTORE", "k", 0, PLAIN, "REPLACE")
    both("TTL k")


def test_a_deadline_in_the_past_only_removes_the_old_key(both):
    both("SET k v")
    both("RESTORE", "k", 1, PLAIN, "REPLACE", "ABSTTL")
    both("EXISTS k")


def test_bad_arguments_change_nothing(both):
    both("SET k v")
    for options in (["x"], ["IDLETIME"], ["IDLETIME", -1], ["FREQ", 256], ["FREQ", 1, "IDLETIME", 1]):
        both.fails("RESTORE", "k", 0, PLAIN, "REPLACE", *options)
    for ttl, dumped in (
        (-1, PLAIN),
        ("x", PLAIN),
        (0, b"short"),
        (0, b"\1" + PLAIN[1:]),
        (0, payload(b"\1\0")),
    ):
        both.fails("RESTORE", "k", ttl, dumped, "REPLACE")
    both("GET k")


def test_a_key_replaced_by_an_expired_one_is_logged_as_a_deletion(servers):
    server = servers.start(*AOF, "--lazyfree-lazy-server-del", "yes")
    server.call("SET k v")
    server.call("RESTORE", "k", 1, PLAIN, "REPLACE", "ABSTTL")
    assert last_increment(server).read_bytes().endswith(pack("UNLINK k"))


def test_a_type_that_a_node_lacks_is_named(node):
    expected = Error("ERR Bad data format: cannot load a module's value, RDB type 7")
    assert node.call("RESTORE", "k", 0, payload(b"\7\0")) == expected


def test_idle_time_is_restored_and_a_ttl_is_logged_as_a_deadline(servers):
    server = servers.start(*AOF)
    server.call("RESTORE", "k", 10**9, PLAIN, "IDLETIME", 5000)
    assert server.call("OBJECT IDLETIME k") >= 5000
    deadline_ms = server.call("PEXPIRETIME k")
    assert b"%d" % deadline_ms in last_increment(server).read_bytes()
    assert restart(server).call("PEXPIRETIME k") == deadline_ms


def test_debug_object_gives_a_values_size_in_a_snapshot(both):
    both("SET k hello")
    both.through(lambda line: [word for word in line.split() if "serializedlength" in word], "DEBUG OBJECT k")
