"""What a command costs the server as its collection grows a hundredfold, beside Redis 7.0.

Each figure is the server's CPU time for one pipelined request, in microseconds. Commands that change a
collection come with their opposite, so that its size holds; the figure is then the mean of the two.
"""

import argparse
import random
from collections.abc import Iterator

from benchmarks.harness import cpu_seconds, pour, print_table, scratch_servers
from tests.support.resp import pack
from tests.support.servers import Server

_FILL_BATCH = 1000
_REQUESTS_PER_BATCH = 100
_ROUNDS = 3

# A name, the documented complexity, and requests. `{i}` is a random element, and `{n}` their number.
_CASES = [
    ("LPUSH, RPOP", "O(1)", "LPUSH list {i}; RPOP list"),
    ("LRANGE first 10", "O(1)", "LRANGE list 0 9"),
    ("LRANGE 10 near the tail", "O(1)", "LRANGE list -210 -201"),
    ("RPUSH, LTRIM", "O(1)", "RPUSH list {i}; LTRIM list 1 -1"),
    ("LINDEX anywhere", "O(N)", "LINDEX list {i}"),
    ("HDEL, HSET", "O(1)", "HDEL hash {i}; HSET hash {i} {i}"),
    ("HGET", "O(1)", "HGET hash {i}"),
    ("HRANDFIELD", "O(1)", "HRANDFIELD hash"),
    ("HSCAN", "O(1)", "HSCAN hash 0"),
    ("SISMEMBER", "O(1)", "SISMEMBER set {i}"),
    ("SRANDMEMBER 10", "O(1)", "SRANDMEMBER set 10"),
    ("SSCAN", "O(1)", "SSCAN set 0"),
    ("SINTER with 10", "O(1)", "SINTER set few"),
    ("SPOP, SADD", "O(1)", "SPOP set; SADD set new{serial}"),
    ("ZSCORE", "O(1)", "ZSCORE zset {i}"),
    ("ZRANDMEMBER", "O(1)", "ZRANDMEMBER zset"),
    ("ZSCAN", "O(1)", "ZSCAN zset 0"),
    ("ZRANK", "O(log N)", "ZRANK zset {i}"),
    ("ZREM, ZADD", "O(log N)", "ZREM zset {i}; ZADD zset {i} {i}"),
    ("ZRANGE by rank", "O(log N)", "ZRANGE zset {i} {i}"),
    ("ZRANGE 10 by score", "O(log N)", "ZRANGE zset {i} +inf BYSCORE LIMIT 0 10"),
    ("ZCOUNT", "O(log N)", "ZCOUNT zset {i} +inf"),
    ("ZPOPMIN, ZADD", "O(log N)", "ZPOPMIN zset; ZADD zset {i} new{serial}"),
    ("XRANGE 10", "O(log N)", "XRANGE stream {i} + COUNT 10"),
    ("XADD, XTRIM", "O(1)", "XADD stream * f v; XTRIM stream MAXLEN {n}"),
    ("SETRANGE", "O(1)", "SETRANGE string {i} x"),
    ("SETBIT", "O(1)", "SETBIT string {i} 1"),
    ("APPEND", "O(1)", "APPEND string x"),
    ("SCAN", "O(1)", "SCAN 0"),
    ("RANDOMKEY", "O(1)", "RANDOMKEY"),
]


def _filling(size: int) -> Iterator[bytes]:
    yield pack("FLUSHALL") + pack("SADD", "few", *range(10)) + pack("SETRANGE", "string", size, "x")
    for start in range(0, size, _FILL_BATCH):
        numbers = [b"%d" % number for number in range(start, min(start + _FILL_BATCH, size))]
        pairs = [word for number in numbers for word in (number, number)]
        yield pack("RPUSH", "list", *numbers) + pack("SADD", "set", *numbers)
        yield pack("HSET", "hash", *pairs) + pack("ZADD", "zset", *pairs) + pack("MSET", *pairs)
        yield b"".join(b"XADD stream %b-1 f v\r\n" % number for number in numbers)


def _cost_us(server: Server, template: str, size: int, requests: int) -> float:
    """The least of a few rounds, since a busy machine only ever adds."""
    rng = random.Random(size)
    costs = []
    for round_number in range(_ROUNDS):
        encoded = [
            pack(line)
            for serial in range(round_number * requests, (round_number + 1) * requests)
            for line in template.format(i=rng.randrange(size), n=size, serial=serial).split(";")
        ]
        starts = range(0, len(encoded), _REQUESTS_PER_BATCH)
        before = cpu_seconds(server)
        pour(server, [b"".join(encoded[start : start + _REQUESTS_PER_BATCH]) for start in starts])
        costs.append((cpu_seconds(server) - before) / len(encoded) * 1e6)
    return min(costs)


def _measure(kind: str, sizes: list[int], requests: int) -> list[list[float]]:
    """For each case, its cost at each size."""
    costs: list[list[float]] = [[] for _ in _CASES]
    with scratch_servers() as servers:
        server = servers.start(kind=kind)
        for size in sizes:
            pour(server, _filling(size))
            for row, (_, _, template) in zip(costs, _CASES, strict=True):
                row.append(_cost_us(server, template, size, requests))
    return costs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[10**4, 10**5, 10**6])
    parser.add_argument("--requests", type=int, default=1000)
    options = parser.parse_args()
    ours, theirs = (_measure(kind, options.sizes, options.requests) for kind in ("slotwise", "redis"))
    print_table(
        ["Command", "Documented", *(f"µs at {size:,}" for size in options.sizes), "Growth", "Redis's growth"],
        [
            [
                name,
                documented,
                *(f"{cost:.1f}" for cost in mine),
                *(f"{row[-1] / row[0]:.1f}x" for row in (mine, peer)),
            ]
            for (name, documented, _), mine, peer in zip(_CASES, ours, theirs, strict=True)
        ],
    )


if __name__ == "__main__":
    main()
