import re

import pytest

from tests.support.clusters import form, key_in, start_nodes, write_replicated
from tests.support.comparison import Both
from tests.support.resp import Error
from tests.support.sentinels import start_replicated
from tests.support.waiting import wait_for

LIBRARY = """#!lua name=counters
local step = 2
redis.register_function('bump', function(keys, args) return redis.call('INCRBY', keys[1], step * args[1]) end)
"""


def library(name, function, body="return 1", flags=""):
    arguments = f"function_name='{function}', callback=function() {body} end, flags={{{flags}}}"
    return f"#!lua name={name}\nredis.register_function{{{arguments}}}"


@pytest.fixture
def no_functions(node, valkey):
    yield
    for server in (node, valkey):
        server.call("FUNCTION FLUSH")


@pytest.fixture(scope="module")
def redis_peer(module_servers):
    """Valkey leaves the script's SHA-1 out of its errors, where Redis has it."""
    return module_servers.start(kind="redis")


def test_returned_values_become_the_same_replies(both):
    values = ["nil", "true", "false", "-3.9", "'a\\0b'", "type", "{}", "{1, nil, 3}", "{ok='a\\r\\nb'}", "_G"]
    values += ["{double=0.1}", "{big_number='12'}", "{map={a={1}}}", "{set={a=true}}", "{err='ERR in'}"]
    values += ["{verbatim_string={format='txt', string='hi'}}", "setmetatable({}, {__index=error})"]
    for prelude in ["", "redis.setresp(3) "]:
        for value in values:
            both("EVAL", f"{prelude}return {{{value}}}", 0)
            (both.fails if "err=" in value else both)("EVAL", f"{prelude}return {value}", 0)


def test_scripts_see_the_same_replies(both):
    for command in ["HSET h f v", "SADD s m", "ZADD z 1.5 m", "XADD x 1 f v"]:
        both(command)
    script = "redis.setresp(ARGV[1]) return cjson.encode({redis.pcall(unpack(ARGV, 2))})"
    commands = [
        "HGETALL h",
        "SMEMBERS s",
        "ZSCORE z m",
        "ZRANGE z 0 -1 WITHSCORES",
        "GET none",
        "PING",
        "TYPE h",
    ]
    commands += [
        "MGET none none",
        "BLPOP none 0",
        "BLMOVE none none LEFT LEFT 0",
        "XREAD STREAMS x 0",
        "HLEN h",
    ]
    for version in (2, 3):
        for command in commands:
            both("EVAL", script, 0, version, *command.split())


def test_numbers_reach_commands_with_all_their_digits(both):
    for number in ["2^53", "0.1", "-1e-7", "1e100", "200000000", "1/0"]:
        both("EVAL", f"return redis.call('ECHO', {number})", 0)


@pytest.mark.parametrize(
    "script",
    [
        "\nreturn redis.call('INCR', KEYS[1])",
        "local function f()\nreturn redis.call('INCR', KEYS[1]) end\nreturn f()",
        "return redis.pcall('INCR', KEYS[1])",
        "local _, message = pcall(redis.call, 'INCR', KEYS[1]) error(message, 0)",
        "return redis.error_reply('MINE my text')",
        "return redis.error_reply('oneword')",
        "error({err='MINE raised'})",
        "\n\nerror('plain')",
        "return nil + 1",
        "return string.find({})",
        "x = 1",
        "return x",
        "return (",
        "#!lua flags=odd\nreturn 1",
        "#!lua flags=no-writes\nreturn redis.call('DEL', KEYS[1])",
    ],
)
def test_errors_name_the_same_script_and_line(node, redis_peer, script):
    both = Both(node.connect(), redis_peer.connect())
    both("SET k text")
    both.fails("EVAL", script, 1, "k")


def test_a_call_takes_as_many_arguments_as_lua_can_unpack(both):
    both("EVAL", "local t = {} for i = 1, 7999 do t[i] = i end return redis.call('RPUSH', 'l', unpack(t))", 0)


def test_the_clock_stands_still_in_a_script(node):
    script = "local first = redis.call('TIME') for i = 1, 1e6 do end return {first, redis.call('TIME')}"
    first, second = node.call("EVAL", script, 0)
    assert first == second


def test_the_cache_keeps_scripts_until_it_is_flushed(both):
    sha = both("SCRIPT", "LOAD", "return {KEYS, ARGV}")
    both("EVALSHA", sha.upper(), 1, "key", "a", "b")
    both("SCRIPT", "EXISTS", sha, "0" * 40)
    both.fails("EVALSHA", sha, 2, "key")
    both("EVAL", "return cjson.encode_max_depth(7)", 0)
    both("SCRIPT FLUSH ASYNC")
    both.fails_with_same_code("EVALSHA", sha, 0)
    both("EVAL", "return cjson.encode_max_depth()", 0)


def test_a_script_has_its_own_database_and_a_limited_set_of_commands(both):
    both("EVAL", "redis.call('SELECT', 1) return redis.call('SET', 'k', 1)", 0)
    both("EXISTS k")
    both.fails_with_same_code("EVAL_RO", "return redis.call('SET', 'k', 1)", 0)
    for call in [
        "'MULTI'",
        "'NOSUCH'",
        "'GET'",
        "'GET', {}",
        "'GET', cjson.null",
        "coroutine.create(function() end)",
        "",
    ]:
        both.fails_with_same_code("EVAL", f"return redis.call({call})", 0)


def test_libraries_load_list_and_restore(both, no_functions):
    both("FUNCTION", "LOAD", LIBRARY)
    both("FCALL BUMP 1 n 5")
    both("FUNCTION LIST WITHCODE LIBRARYNAME COUNT*")
    both.fails("FCALL_RO bump 1 n 5")
    payload = both.ours("FUNCTION DUMP")
    both.fails("FUNCTION", "RESTORE", payload)
    both.fails("FUNCTION", "RESTORE", payload[:-1])
    both("FUNCTION DELETE counters")
    both.fails("FCALL bump 1 n 5")
    both("FUNCTION", "RESTORE", payload)
    both("FCALL bump 1 n 1")
    both("FUNCTION STATS")


def test_a_library_that_fails_to_load_changes_nothing(both, no_functions):
    both("FUNCTION", "LOAD", LIBRARY)
    for source in [
        library("other", "bump"),
        library("counters", "bad name"),
        library("counters", "f", flags="'odd'"),
        "#!lua name=counters\nreturn 1",
        "#!lua name=counters\nredis.call('PING')",
        "#!lua name=counters\nreturn (",
        "#!other name=counters\n",
        "return 1",
    ]:
        both.fails_with_same_code("FUNCTION", "LOAD", "REPLACE", source)
    both("FCALL bump 1 n 1")


def test_a_library_that_never_finishes_loading_is_stopped(node):
    reply = node.call("FUNCTION", "LOAD", "#!lua name=slow\nwhile true do end")
    assert reply == Error("ERR Error registering functions: ERR FUNCTION LOAD timeout")


def test_effects_and_libraries_survive_a_restart(servers):
    server = servers.start("--appendonly", "yes", "--appendfsync", "always")
    server.call("FUNCTION", "LOAD", LIBRARY)
    script = """
        redis.call('SET', 'random', math.random())
        redis.set_repl(redis.REPL_NONE) redis.call('SET', 'scratch', 1)
        redis.set_repl(redis.REPL_ALL) redis.call('SET', 'last', 1) error('late')
    """
    assert "late" in server.call("EVAL", script, 0).message
    drawn = server.call("GET random")
    server.kill()
    server.start()
    assert server.call("MGET random scratch last") == [drawn, None, b"1"]
    assert server.call("FCALL bump 1 n 2") == 4


def test_a_script_has_only_its_callers_rights(node):
    client = node.connect()
    client("ACL SETUSER scripter on nopass +eval +get ~open:*")
    client("AUTH scripter any")
    try:
        assert client("EVAL", "return redis.call('GET', 'open:1')", 0) is None
        assert "ACL failure in script" in client("EVAL", "return redis.call('GET', 'secret')", 0).message
        checks = "return {redis.acl_check_cmd('GET', 'open:1'), redis.acl_check_cmd('DEL', 'open:1')}"
        assert client("EVAL", checks, 0) == [1, None]
    finally:
        node.call("ACL DELUSER scripter")


def test_over_the_memory_limit_only_a_script_that_has_written_may_go_on(servers):
    client = servers.start("--maxmemory", "1").connect()
    assert client("EVAL", "return redis.call('SET', 'k', 1)", 0).message.startswith("OOM")
    assert client("EVAL", "#!lua\nreturn 1", 0).message.startswith("OOM")
    assert client("EVAL", "redis.call('DEL', 'k') return redis.call('SET', 'k', 1)", 0) == "OK"
    assert client("EVAL", "#!lua flags=allow-oom\nreturn redis.call('SET', 'k', 1)", 0) == "OK"


def test_in_a_cluster_a_declared_script_keeps_to_one_slot(servers):
    first, _ = form(start_nodes(servers, 2), shards=2)
    here, nearby, elsewhere = (key_in(range(start, start + 1000)) for start in (0, 1000, 15000))

    def run(shebang, other_key):
        return first.call("EVAL", f"{shebang}\nreturn redis.call('INCR', ARGV[1])", 1, here, other_key)

    assert [run("", nearby), run("#!lua flags=allow-cross-slot-keys", nearby), run("#!lua", here)] == [
        1,
        2,
        1,
    ]
    assert "do not hash to the same slot" in run("#!lua", nearby).message
    assert "non local key" in run("", elsewhere).message
    assert "'no-cluster' flag is set" in run("#!lua flags=no-cluster", here).message
    assert first.call("EVAL", "return 1", 1, elsewhere).message.startswith("MOVED")


def test_a_replica_gets_effects_and_runs_only_scripts_that_read(servers):
    primary, replica = start_replicated(servers)
    primary.call(
        "FUNCTION", "LOAD", library("reading", "peek", "return redis.call('GET', 'k')", "'no-writes'")
    )
    write_replicated(primary, "EVAL", "return redis.call('SET', 'k', math.random())", 0)
    assert replica.call("FCALL peek 0") == primary.call("GET k")
    for script in ["#!lua\nreturn 1", "return redis.call('DEL', 'k')"]:
        assert replica.call("EVAL", script, 0).message.startswith("READONLY")


def test_time_spent_in_lua_is_not_charged_to_the_next_command(node):
    client = node.connect()
    client("CONFIG RESETSTAT")
    client("EVAL", "for i = 1, 3e7 do end redis.call('PING')", 0)
    spent_us = dict(re.findall(rb"cmdstat_(\w+):calls=\d+,usec=(\d+)", client("INFO commandstats")))
    assert int(spent_us[b"ping"]) < int(spent_us[b"eval"]) / 2


@pytest.fixture(scope="module")
def impatient(module_servers):
    return module_servers.start("--busy-reply-threshold", "5")


def make_busy(server, *command):
    runner = server.connect()
    runner.send(*command)
    wait_for(lambda: isinstance(server.call("PING"), Error))
    assert server.call("GET k").message.startswith("BUSY")
    return runner


@pytest.mark.parametrize(
    "script",
    [
        "while true do end",
        "while true do pcall(function() while true do redis.call('PING') end end) end",
        "local function spin() while true do end end while true do xpcall(spin, spin) end",
        "coroutine.resume(coroutine.create(function() while true do end end)) redis.call('SET', 'k', 1)",
        "coroutine.wrap(function() while true do end end)()",
        "local function f(n) for i = 1, n do coroutine.resume(coroutine.create(f), n - 1) end end f(50)",
    ],
    ids=["plain", "pcall", "xpcall", "coroutine", "wrap", "tree"],
)
def test_a_slow_script_can_be_killed(impatient, script):
    runner = make_busy(impatient, "EVAL", script, 0)
    assert impatient.call("FUNCTION KILL").message.startswith("BUSY")
    assert impatient.call("SCRIPT KILL") == "OK"
    assert "killed by user" in runner.read().message
    assert runner("EVAL", "for i = 1, 1e5 do end return redis.call('EXISTS', 'k')", 0) == 0
    assert runner("SCRIPT KILL").message.startswith("NOTBUSY")


def test_a_slow_function_shows_in_the_statistics_and_can_be_killed(impatient):
    impatient.call("FUNCTION", "LOAD", library("slow", "spin", "while true do end"))
    runner = make_busy(impatient, "FCALL spin 0 x")
    assert impatient.call("FUNCTION STATS")[1][:4] == [
        b"name",
        b"spin",
        b"command",
        b"FCALL spin 0 x".split(),
    ]
    assert impatient.call("FUNCTION KILL") == "OK"
    assert "killed by user" in runner.read().message


def test_a_script_that_has_written_ends_only_with_the_node_and_leaves_no_trace(servers):
    server = servers.start("--busy-reply-threshold", "5", "--appendonly", "yes")
    server.call("SET before 1")
    make_busy(server, "EVAL", "redis.call('SET', 'half', 1) while true do end", 0)
    assert server.call("SCRIPT KILL").message.startswith("UNKILLABLE")
    assert server.call("SHUTDOWN").message.startswith("BUSY")
    server.connect().send("SHUTDOWN NOSAVE")
    assert server.process.wait(40) == 0
    server.start()
    assert server.call("MGET before half") == [b"1", None]
