import random

import pytest

from tests.support.pairs import (
    Writer,
    start_primary,
    start_replica,
    sync_counts,
    wait_for_link,
    wait_until_level,
)

WRITES = (
    """
SET s{k} {n}; SET s{k} text{n} EX 1000; APPEND s{k} {n}; SETRANGE s{k} 7 x; GETEX s{k} PX 900000; GETDEL s{k}
INCRBY i{k} {n}; INCRBYFLOAT f{k} 0.{n}; SETBIT b{k} {n} 1; BITFIELD b{k} INCRBY u8 3 {n}; PFADD p{k} {n}
RPUSH l{k} {n} x{n}; LPOP l{k}; LMOVE l{k} l{j} LEFT RIGHT; LTRIM l{k} 0 200; SORT l{k} ALPHA STORE l{j}
HSET h{k} f{n} {n}; HINCRBYFLOAT h{k} float 1.{n}; HDEL h{k} f{n}
SADD t{k} {n} m{n}; SPOP t{k}; SUNIONSTORE t{k} t{k} t{j}; SADD n{k} {n}
ZADD z{k} {n}.25 m{n}; ZINCRBY z{k} 0.1 m; ZPOPMIN z{k}; ZUNIONSTORE z{j} 1 z{k}
GEOADD g{k} 13.{n} 38.{n} m{n}
XADD x{k} MAXLEN ~ 50 * f {n}; XGROUP CREATE x{k} g 0 MKSTREAM; XREADGROUP GROUP g c{j} COUNT 2 STREAMS x{k} >
XAUTOCLAIM x{k} g c{j} 0 0 COUNT 1; XTRIM x{k} MAXLEN 30
EXPIRE l{k} 1000; PERSIST l{k}; SET gone{k} v PX 1; COPY h{k} h{j} REPLACE; RENAME t{k} t{j}; DEL z{k}
MOVE s{k} 2; SELECT {j}; EVAL "redis.call('sadd',KEYS[1],{n}) return redis.call('spop',KEYS[1])" 1 n{k}
""".strip()
    .replace("\n", "; ")
    .split("; ")
)


def random_writes(server):
    generator, client = random.Random(5), server.connect()

    def write(_number):
        commands = [
            template.format(k=generator.randrange(4), j=generator.randrange(2), n=generator.randrange(1000))
            for template in generator.choices(WRITES, k=10)
        ]
        for command in ["MULTI", *commands, "EXEC"] if generator.random() < 0.2 else commands:
            client(command)

    return Writer(write)


def assert_same_digest(source, *peers):
    """Digests are compared between servers of one kind, as Redis 7.0 spells scores its own way."""
    source.call("DEBUG SET-ACTIVE-EXPIRE 0")
    wait_until_level(source, *peers)
    assert len({peer.call("DEBUG DIGEST") for peer in peers}) == 1


@pytest.mark.parametrize("diskless", ["yes", "no"])
def test_a_chain_from_redis_through_slotwise_to_redis_keeps_the_digest(servers, diskless):
    head = start_primary(servers, "--repl-diskless-sync", diskless, kind="redis")
    with random_writes(head) as writer:
        writer.wait_for_more(100)
        middle = start_replica(servers, head, "--repl-diskless-sync", diskless)
        writer.wait_for_more(100)
        tail = start_replica(servers, middle, kind="redis")
        writer.wait_for_more(100)
    # The tail is passed the head's own bytes, so only a late copy shows how the middle applied them.
    late_tail = start_replica(servers, middle, kind="redis")
    assert_same_digest(head, head, tail, late_tail)
    assert "CRITICAL" not in middle.log() + tail.log()


@pytest.mark.parametrize("kind", ["redis", "valkey"])
def test_data_moves_in_by_replication_and_back_with_no_second_copy(servers, kind):
    theirs = start_primary(servers, kind=kind)
    with random_writes(theirs) as writer:
        writer.wait_for_more(50)
        ours = start_replica(servers, theirs)
        writer.wait_for_more(50)
    assert theirs.call("FAILOVER") == "OK"
    wait_for_link(theirs)
    with random_writes(ours) as writer:
        writer.wait_for_more(200)
    fresh = start_replica(servers, ours, kind=kind)
    assert_same_digest(ours, theirs, fresh)
    assert sync_counts(ours) == (1, 1)
    assert "CRITICAL" not in ours.log() + theirs.log() + fresh.log()
