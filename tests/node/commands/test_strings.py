import pytest

from tests.support.resp import Error


def test_set_with_conditions(both):
    for options in ["XX", "NX", "NX", "XX GET", "NX GET", "get", "KEEPTTL"]:
        both(f"SET k '{options}' {options}")
        both("GET k")
    both("SETNX k x")
    both("SETNX other x")
    both("GETSET k new")
    both("GETDEL k")
    both("GETDEL k")


@pytest.mark.parametrize(
    "options",
    [
        "NX XX",
        "EX",
        "EX 1 PX 1",
        "KEEPTTL EX 1",
        "EX 0",
        "PX -1",
        "EX x",
        "EX 9223372036854775807",
        "PERSIST",
    ],
)
def test_set_refuses_bad_options(both, options):
    both.fails(f"SET k v {options}")
    both("EXISTS k")


def test_only_keepttl_and_counters_keep_a_deadline(both):
    both("SET k 1 EXAT 9999999999")
    for command in [
        "SET k 2 KEEPTTL",
        "INCR k",
        "INCRBYFLOAT k 1",
        "APPEND k 0",
        "SETRANGE k 0 1",
        "SET k 3",
    ]:
        both(command)
        both("EXPIRETIME k")


def test_getex_changes_the_deadline(both):
    both("SET k v")
    for options in ["", "PXAT 9999999999000", "", "PERSIST", "EXAT 1"]:
        both(f"GETEX k {options}")
        both("PEXPIRETIME k")
    both.fails("GETEX k KEEPTTL")


def test_several_strings_at_once(both):
    both("MSET a 1 b 2 a 3")
    both("MSETNX c 1 a 1")
    both("MSETNX c 1 d 1")
    both("RPUSH l x")
    both("MGET a b c l missing")
    both.fails("MSET a 1 b")
    both.fails("SET l v GET")


def test_counters_stay_within_64_bits(both):
    both("INCRBY n 9223372036854775807")
    both.fails("INCR n")
    both("DECRBY n 9223372036854775807")
    both.fails("DECRBY n -9223372036854775808")
    both("INCRBY n -9223372036854775808")
    both.fails("DECR n")
    for text in ["1_0", " 1", "+1", "1.0", ""]:
        both.fails("INCRBY", "n", text)


@pytest.mark.parametrize(
    ("start", "amount"),
    [("150.5", "100.3"), ("0.1", "0.2"), ("1e30", "1"), ("0x1.8p1", "-3"), ("-1e-20", "0"), ("1e4000", "1")],
)
def test_incrbyfloat_gives_the_digits_of_a_long_double(both, start, amount):
    both("SET", "n", start)
    both("INCRBYFLOAT", "n", amount)


@pytest.mark.parametrize("amount", ["nan", "inf", " 1", "1_0", "1e5000", "1e-99999999999", "."])
def test_incrbyfloat_refuses_what_is_not_a_finite_number(both, amount):
    both.fails("INCRBYFLOAT", "n", amount)


def test_parts_of_strings(both):
    both("SETRANGE k 3 ''")
    both("EXISTS k")
    both("SETRANGE k 3 abc")
    both("APPEND k def")
    both("SETRANGE k 7 xyz")
    for start, end in [(0, -1), (3, 5), (-3, -1), (5, 3), (-1, -5), (4, 1000), (-1000, 4), (50, 60)]:
        both("GETRANGE", "k", start, end)
    both("STRLEN k")
    both("COPY k twin")
    both("APPEND k !")
    both("MGET k twin")
    both.fails("SETRANGE k -1 x")


def test_a_string_cannot_be_grown_past_the_limit(node):
    client = node.connect()
    assert client("SETRANGE k 536870912 x") == Error(
        "ERR string exceeds maximum allowed size (proto-max-bulk-len)"
    )
    assert client("EXISTS k") == 0


@pytest.mark.parametrize("line", ["INCRBY n 1_0", "INCRBY n ' 1'", "ZADD n nan a"])
def test_numbers_that_only_python_accepts_are_errors(both, line):
    both.fails(line)
    assert both("EXISTS n") == 0


def test_incrbyfloat_gives_the_digits_that_redis_does(both):
    both("SET n 150.5")
    assert both("INCRBYFLOAT n 100.3") == b"250.8"


def test_a_value_above_the_limit_is_refused_from_its_header_alone(node):
    client = node.connect()
    client.sock.sendall(b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$536870913\r\n")
    assert client.read() == Error("ERR Protocol error: invalid bulk length")


@pytest.mark.parametrize(
    "line", ["SETRANGE k 536870912 x", "SETBIT k 4294967296 1", "BITFIELD k SET u8 4294967296 1"]
)
def test_a_string_above_the_limit_is_never_made(both, line):
    both.fails(line)
    assert both("EXISTS k") == 0
