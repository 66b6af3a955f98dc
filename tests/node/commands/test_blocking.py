from tests.support.resp import Tagged


def test_waiters_are_served_in_order_of_arrival(node, waiter):
    first, second, third = waiter("BLPOP l 0"), waiter("BLMPOP 0 2 other l LEFT COUNT 2"), waiter("BRPOP l 0")
    assert node.call("RPUSH l a b c d e") == 5
    assert [first.read(), second.read(), third.read()] == [[b"l", b"a"], [b"l", [b"b", b"c"]], [b"l", b"e"]]


def test_a_waiter_is_served_only_after_the_transaction(node, waiter):
    waiting, feeder = waiter("BZPOPMIN z 0"), node.connect()
    for line in ["MULTI", "ZADD z 2 b", "ZADD z 1 a", "ZCARD z"]:
        feeder(line)
    assert feeder("EXEC") == [1, 1, 2]
    assert waiting.read() == [b"z", b"a", b"1"]


def test_a_waiter_is_served_only_after_the_script(node, waiter):
    waiting = waiter("BLPOP l 0")
    assert node.call("EVAL", "redis.call('LPUSH', 'l', 'a') return redis.call('LPUSH', 'l', 'b')", 0) == 2
    assert waiting.read() == [b"l", b"b"]


def test_a_move_wakes_those_who_wait_for_its_target(node, waiter):
    last, first = waiter("BLPOP b 0"), waiter("BLMOVE a b LEFT LEFT 0")
    node.call("LPUSH a job")
    assert [first.read(), last.read()] == [b"job", [b"b", b"job"]]


def test_a_key_of_another_type_wakes_no_one(node, waiter):
    waiting = waiter("BZMPOP 0 1 k MAX")
    for line in ["LPUSH k a", "DEL k", "ZADD elsewhere 1 a", "RENAME elsewhere k"]:
        node.call(line)
    assert waiting.read() == [b"k", [[b"a", b"1"]]]


def test_a_client_that_has_gone_takes_no_element(node, waiter):
    gone, staying = waiter("BLPOP l 0"), waiter("BLPOP l 0")
    gone.close()
    node.call("RPUSH l a")
    assert staying.read() == [b"l", b"a"]


def test_a_waiter_gets_nothing_that_expired_during_the_transaction(node, waiter):
    waiting, feeder = waiter("BLPOP l 0"), node.connect()
    for line in ["MULTI", "RPUSH l stale", "PEXPIRE l 1", "DEBUG SLEEP 0.01", "EXEC", "RPUSH l fresh"]:
        feeder(line)
    assert waiting.read() == [b"l", b"fresh"]


def test_a_timeout_gives_a_null_array(node):
    assert node.call("BRPOPLPUSH a b 0.01") == Tagged("*", None)


def test_nothing_blocks_inside_a_transaction(both):
    for line in ["MULTI", "BLPOP l 0", "BLMOVE l m LEFT LEFT 0", "BZPOPMAX z 0", "BZMPOP 0 1 z MIN", "EXEC"]:
        both(line)
