import pytest

from tests.support.resp import Error


@pytest.fixture(scope="module")
def client(module_servers):
    return module_servers.start("--lua-memory-limit", "8mb").connect()


@pytest.fixture
def run(client):
    return lambda script: client("EVAL", script, 0)


@pytest.mark.parametrize(
    "name", ["python", "os", "io", "debug", "package", "require", "dofile", "loadfile", "print", "newproxy"]
)
def test_nothing_outside_lua_is_in_reach(run, name):
    for way in ["_G", "getfenv(0)", "getfenv(redis.call)", "getfenv(type)", "loadstring('return _G')()"]:
        assert f"nonexistent global variable '{name}'" in run(f"return {way}.{name}").message


def test_everything_reachable_is_plain_lua_and_read_only(run):
    script = """
        local seen, faults = {[KEYS] = true, [ARGV] = true, [cjson.null] = true}, {}
        local function visit(value, path)
          if not value or seen[value] then return end
          seen[value] = true
          if type(value) == 'userdata' then faults[#faults + 1] = path end
          if type(value) == 'function' then visit(getfenv(value), path .. ' env') end
          if type(value) ~= 'table' then return end
          if pcall(function() value.extra = 1 end) or pcall(rawset, value, 'extra', 1)
              or pcall(table.insert, value, 1) or pcall(setmetatable, value, nil) then
            faults[#faults + 1] = path
          end
          visit(getmetatable(value), path .. ' meta')
          for key, item in pairs(value) do visit(item, path .. '.' .. key) end
        end
        visit(bit and struct and cmsgpack and _G, '_G')
        visit(getmetatable(''), 'string meta')
        return {seen[redis.call] and seen[bit.band], faults}
    """
    assert run(script) == [1, []]


def test_shared_functions_keep_their_environment(run):
    for target in ["0", "redis.call", "type"]:
        assert "cannot change environment" in run(f"setfenv({target}, {{}})").message
    assert run("local function f() return x end setfenv(f, {x = 5}) return f()") == 5


def test_bytecode_is_refused(run):
    dumped = "string.dump(function() return 1 end)"
    assert run(f"return loadstring({dumped}) == nil") == 1
    assert (
        run(f"local code = {dumped} return load(function() local c = code code = nil return c end) == nil")
        == 1
    )
    assert run(run(f"return {dumped}")).message.startswith("ERR Error compiling script")


@pytest.mark.parametrize(
    "growth",
    [
        "t[i] = string.rep('x', 1e9)",
        "t[i] = {}",
        "t[i] = redis.call('ECHO', string.rep('x', 2000) .. i)",
        "t[i] = redis.call('MGET', 'a', 'b', 'c')",
        "t[i] = redis.pcall('GET', {})",
        "t[i] = {redis.sha1hex(i)}",
        "t = {t, t} if i == 60 then return t end",
        "t = {t, t} if i == 60 then return cjson.encode(t) end",
    ],
)
def test_a_script_that_outgrows_its_memory_fails_alone(run, growth):
    assert "not enough memory" in run(f"local t = {{}} for i = 1, 1e9 do {growth} end").message
    assert run("return #string.rep('x', 1e6)") == 10**6


@pytest.mark.parametrize(
    "script",
    [
        "local function f() return 1 + f() end return f()",
        "local function f() string.gsub('a', 'a', f) end f()",
        "return " + "(" * 1000 + "1" + ")" * 1000,
        "return string.find(string.rep('a', 3e5), string.rep('a?', 3e5))",
        "return unpack({}, 0, 2^31 - 1)",
        "return cmsgpack.unpack(string.rep('\\145', 1e5))",
    ],
    ids=["calls", "callbacks", "syntax", "pattern", "unpack", "messagepack"],
)
def test_runaway_nesting_is_an_error(run, script):
    assert isinstance(run(script), Error)
    assert run("return 1") == 1


def test_tail_recursion_takes_no_stack(run):
    assert (
        run("local function f(n) if n == 0 then return 'done' end return f(n - 1) end return f(1e5)")
        == b"done"
    )


def test_a_script_outlives_its_compiled_form(client):
    sha = client("SCRIPT", "LOAD", "return 'first'")
    for number in range(2100):
        client.send("EVAL", f"return {number}", 0)
    assert [client.read() for _ in range(2100)] == list(range(2100))
    assert client("EVALSHA", sha, 0) == b"first"
