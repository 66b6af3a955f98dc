import pytest


@pytest.fixture(params=[0, 1000], ids=["packed", "indexed"])
def filled(request, both):
    """A sorted set `z` with ties and infinities."""
    extra = (word for number in range(request.param) for word in (number % 7 + 0.5, f"m{number}"))
    both("ZADD", "z", "-inf", "low", 1, "b", 1, "a", 2, "c", 3, "d", "inf", "high", *extra)
    both("OBJECT ENCODING z")


@pytest.mark.parametrize("options", ["", "NX", "XX CH", "GT CH", "LT XX", "INCR", "INCR GT", "INCR NX"])
def test_zadd_conditions(both, filled, options):
    for pair in ("0 a", "5 a", "-1 c", "2 new"):
        both(f"ZADD z {options} {pair}")
    both("ZMSCORE z a c new")


def test_ranges_by_rank_and_score(both, filled):
    for query in [
        *("0 -1", "-3 -1 REV", "2 1", "(1 3 BYSCORE", "-inf (inf BYSCORE LIMIT 1 3", "3 1 BYSCORE"),
        *("+inf (1 BYSCORE REV LIMIT 2 -1", "(1 (1 BYSCORE", "1 3 BYSCORE LIMIT 9999 1"),
    ]:
        both(f"ZRANGE z {query} WITHSCORES")
        both(f"ZRANGESTORE out z {query}")
    both("ZREVRANK z c WITHSCORE")
    both("ZRANK z missing WITHSCORE")


def test_a_negative_offset_gives_nothing(node):
    node.call("ZADD z 1 a 2 b")
    assert node.call("ZRANGE z -inf +inf BYSCORE LIMIT -1 5") == []


@pytest.mark.parametrize("size", [10, 1000])
def test_ranges_by_name(both, size):
    both("ZADD", "z", *(word for number in range(size) for word in (0, number)))
    for low, high in [("-", "+"), ("[2", "(5"), ("(2", "[5"), ("+", "-"), ("[", "(1"), ("[7", "[3")]:
        both("ZRANGEBYLEX", "z", low, high)
        both("ZREVRANGEBYLEX", "z", high, low, "LIMIT", 1, 2)
        both("ZLEXCOUNT", "z", low, high)
    both("ZREMRANGEBYLEX z (1 [8")
    both("ZRANGE z 0 -1")


def test_removing_from_the_ends_and_the_middle(both, filled):
    for line in [
        "ZPOPMIN z",
        "ZPOPMAX z 2",
        "ZREMRANGEBYSCORE z (1 2.5",
        "ZMPOP 2 no z MIN COUNT 1",
        "ZREMRANGEBYRANK z 0 -1",
    ]:
        both(line)
        both("ZRANGE z 0 -1 WITHSCORES")


@pytest.mark.parametrize(
    "options", ["", "WEIGHTS 0 2", "WEIGHTS 1 -1", "AGGREGATE MIN", "WEIGHTS 2 3 AGGREGATE MAX"]
)
def test_algebra_with_weights_and_infinities(both, options):
    both("ZADD y 1 a 2 b inf c inf d")
    both("ZADD z 3 b inf c -inf d 4 e 5 f")
    both("SADD s a e")
    for name in ("ZUNION", "ZINTER"):
        both(f"{name} 2 y z {options} WITHSCORES")
        both(f"{name}STORE out 2 s z {options}")
    both("ZDIFF 3 z s y WITHSCORES")


def test_bad_arguments_are_refused_in_the_same_order(both):
    both("ZADD z inf a")
    both("SET s v")
    for line in [
        *("ZADD z NX XX 1 a", "ZADD z GT LT 1 a", "ZADD z INCR 1 a 2 b", "ZADD s x a", "ZADD z 1 a 2"),
        *(
            "ZINCRBY z -inf a",
            "ZRANGE z 0 1 LIMIT 0 1",
            "ZRANGE z - + BYLEX WITHSCORES",
            "ZRANGE s a b BYLEX",
        ),
        *("ZCOUNT z nan 1", "ZUNION 0 z", "ZUNION 2 z", "ZINTER 1 s WEIGHTS x", "ZINTER 1 z WEIGHTS x"),
        *(
            "ZDIFF 1 z WEIGHTS 1",
            "ZINTERCARD 1 z LIMIT -1",
            "ZPOPMIN z -1",
            "ZRANK z a b",
            "ZRANDMEMBER z 1 x",
        ),
    ]:
        both.fails(line)


def test_resp3_scores_come_as_pairs_with_doubles_inside_exec_too(node):
    client = node.connect(3)
    client("ZADD z 1 a 2.5 b")
    expected = "[[b'a', 1.0], [b'b', 2.5]]"
    assert repr(client("ZRANGE z 0 -1 WITHSCORES")) == expected
    client("MULTI")
    client("ZRANGE z 0 -1 WITHSCORES")
    assert repr(client("EXEC")[0]) == expected
