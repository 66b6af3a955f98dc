import re

import pytest

from tests.support.waiting import wait_for


@pytest.fixture(scope="module")
def shared(module_servers):
    return module_servers.start("--enable-debug-command", "yes", "--latency-monitor-threshold", 20)


@pytest.fixture
def server(shared):
    for request in ("FLUSHALL", "CONFIG SET slowlog-log-slower-than -1", "SLOWLOG RESET", "CONFIG RESETSTAT"):
        shared.call(request)
    yield shared
    shared.close_clients()


def test_info_has_the_references_sections_and_redis_py_reads_its_counts(server):
    client = server.client()
    client.set("a", 1, ex=99)
    client.mget("a", "b")
    server.call("LPUSH a x")
    server.call("GET")
    info = client.info("everything")
    assert (info["loading"], info["role"], info["maxmemory_policy"]) == (0, "master", "noeviction")
    assert (info["db0"]["keys"], info["db0"]["expires"], info["keyspace_misses"]) == (1, 1, 1)
    assert (info["cmdstat_lpush"]["failed_calls"], info["cmdstat_get"]["rejected_calls"]) == (1, 1)
    assert info["errorstat_WRONGTYPE"] == {"count": 1}
    assert info["latency_percentiles_usec_set"].keys() == {"p50", "p99", "p99.9"}


def test_info_gives_the_sections_asked_for_in_order(server):
    def sections(request):
        return re.findall(r"# (\w+)", server.call(request).decode())

    assert sections("INFO KEYSPACE cpu nothing") == ["CPU", "Keyspace"]
    assert set(sections("INFO all")) - set(sections("INFO")) == {"Commandstats", "Latencystats"}


def test_a_monitor_cannot_touch_the_data(node, valkey):
    def refusal(server):
        monitor = server.connect()
        monitor("MONITOR")
        return monitor("SET k v")

    assert refusal(node) == refusal(valkey)
    assert node.call("EXISTS k") == 0


def test_monitor_shows_commands_in_the_references_order_and_quoting(node, valkey):
    def watch(server):
        monitor, client = server.connect(), server.connect()
        monitor("MONITOR")
        client("SET", "k", b'a"\r\n\xff')
        client("CONFIG GET hz")
        client("EVAL", "return redis.call('get', 'k')", 0)
        for request in ("MULTI", "SELECT 1", "EXEC"):
            client(request)
        return [re.sub(r"^\d+\.\d{6} |127\.0\.0\.1:\d+", "", monitor.read()) for _ in range(6)]

    assert watch(node) == watch(valkey)


def test_slowlog_shortens_what_it_keeps(server):
    client = server.connect()
    client("CLIENT SETNAME slow")
    client("CONFIG SET slowlog-log-slower-than 0")
    client("DEL", "k" * 130, *range(40))
    ((_, _, _, args, _, name),) = client("SLOWLOG GET 1")
    assert (args[1], args[31:], name) == (
        b"k" * 128 + b"... (2 more bytes)",
        [b"... (11 more arguments)"],
        b"slow",
    )


def test_a_blocked_command_is_counted_once_when_it_ends(server):
    waiter = server.connect()
    server.call("CONFIG SET slowlog-log-slower-than 0")
    waiter.send("BLPOP list 0")
    wait_for(lambda: server.info("clients")["blocked_clients"] == "1")
    assert "cmdstat_blpop" not in server.info("commandstats")
    server.call("RPUSH list x")
    assert waiter.read() == [b"list", b"x"]
    waiter("BLPOP list 0.01")
    assert server.info("commandstats")["cmdstat_blpop"].startswith("calls=2,")
    assert [entry[3][0] for entry in server.call("SLOWLOG GET -1")].count(b"BLPOP") == 2


def test_latency_reports_a_stall_in_every_form(server):
    client = server.connect(3)
    client("DEBUG SLEEP 0.04")
    assert {event: worst for event, _, _, worst in client("LATENCY LATEST")}[b"command"] >= 40
    assert max(duration for _, duration in client("LATENCY HISTORY command")) >= 40
    assert b"command - high" in client("LATENCY GRAPH command").value
    assert b"SLOWLOG" in client("LATENCY DOCTOR").value
    ((bucket_us, calls),) = client("LATENCY HISTOGRAM debug")[b"debug|sleep"][b"histogram_usec"].items()
    assert (bucket_us >= 40_000, calls) == (True, 1)
    assert client("LATENCY RESET command nothing") == 1


def test_small_commands_answer_like_the_reference(both):
    both.shape("TIME")
    both("MEMORY USAGE nothing")
    both("MEMORY PURGE")
    both.shape("MEMORY DOCTOR")
    both.shape("LOLWUT")
    both.fails("MEMORY USAGE k SAMPLES")
    both.fails("SLOWLOG GET -2")
    both.fails("SHUTDOWN SAVE NOSAVE")
    both.fails("SHUTDOWN ABORT")
    both.fails("DEBUG OBJECT nothing")
    for kind in ("string", "integer", "double", "bignum", "null", "array", "set", "map", "verbatim", "true"):
        both(f"DEBUG PROTOCOL {kind}")


def test_modules_are_refused_clearly(node):
    assert node.call("MODULE LIST") == []
    assert node.call("MODULE LOAD x.so").message == "ERR Slotwise cannot load Redis modules"
