import random

import pytest

from tests.support.resp import Error


def test_the_stored_bytes_match_while_sparse_and_once_dense(both):
    rng = random.Random(1)
    both("PFADD h")
    for batch in [1] * 30 + [100] * 25 + [3000]:
        both("PFADD", "h", *[rng.randbytes(rng.randrange(20)) for _ in range(batch)])
        both("GET h")
        both("PFCOUNT h")
    assert len(both("GET h")) == 12304


@pytest.mark.parametrize("sizes", [(5, 7), (900, 1000), (20, 4000)], ids=["sparse", "outgrown", "dense"])
def test_a_union_matches(both, sizes):
    for key, size in zip("ab", sizes, strict=True):
        both("PFADD", key, *[f"{key}{number}" for number in range(size)])
    both("PFCOUNT a b missing")
    both("PFMERGE new a b missing")
    both("PFMERGE a b")
    for key in ["new", "a"]:
        both("GET", key)
        both("PFCOUNT", key)


def test_damaged_counters_are_refused(both):
    both("SET text hello")
    both("PFADD h a b c")
    both("APPEND h junk")
    for command in [
        "PFADD text a",
        "PFCOUNT text",
        "PFMERGE out text",
        "PFCOUNT h",
        "PFCOUNT h h",
        "PFMERGE out h",
    ]:
        both.fails(command)
    both("EXISTS out")


def test_random_damage_gives_a_count_or_a_clear_error(node):
    client, rng = node.connect(), random.Random(2)
    for size in (3, 200, 1200, 3000):
        client("DEL h")
        client("PFADD", "h", *range(size))
        sound = client("GET h")
        for _ in range(40):
            damaged = bytearray(sound[: rng.choice([len(sound), rng.randint(17, len(sound))])])
            damaged[rng.randrange(len(damaged))] = rng.randrange(256)
            client("SET", "h", bytes(damaged))
            for command in [f"PFADD h {rng.random()} {rng.random()}", "PFCOUNT h", "PFMERGE h"]:
                reply = client(command)
                assert not isinstance(reply, Error) or reply.message.startswith(("WRONGTYPE", "INVALIDOBJ"))


def test_debugging_commands_show_the_encoding(both):
    both("PFADD h a b c")
    for action in ["ENCODING", "DECODE", "TODENSE", "TODENSE", "ENCODING", "GETREG"]:
        both("PFDEBUG", action, "h")
    both.fails("PFDEBUG DECODE h")


def test_the_self_test_passes(node):
    assert node.call("PFSELFTEST") == "OK"
