"""Memory, pauses and start-up time beside Redis's, from an empty node to ten million keys.

python -m benchmarks.scale [--millions 10]
"""

import argparse
import socket
import time
from collections.abc import Callable, Iterator
from statistics import median

from benchmarks.harness import (
    NAMES,
    Pinger,
    pour,
    print_table,
    redis_benchmark,
    resident_bytes,
    scratch_servers,
)
from tests.support.resp import pack
from tests.support.servers import Server, Servers
from tests.support.waiting import wait_for

MILLION = 1_000_000
BATCH = 1000
EXPIRY_DELAY_S = 25  # Ample for storing the million keys that then expire.
KINDS = ("slotwise", "redis")
KEY = b"key:############"  # 16 bytes, and what `redis-benchmark -r` asks for.
VALUE = b"val:############"
Figures = dict[str, float]


def numbered(first: int, last: int, *words: object) -> Iterator[bytes]:
    """Batches of one command, with the next number in place of each run of twelve #."""
    template = pack(*words).replace(b"#" * 12, b"%012d")
    places = template.count(b"%012d")
    for start in range(first, last, BATCH):
        yield b"".join([template % ((number,) * places) for number in range(start, start + BATCH)])


def get_rate(server: Server, keys: int) -> float:
    return median(redis_benchmark(server, 800_000, 16, "-t", "get", keys=keys).rate for _ in range(3))


def strings(server: Server, millions: int) -> Figures:
    figures = {}
    empty = resident_bytes(server)
    worst_ms = 0.0
    for first, last in ((0, MILLION), (MILLION, millions * MILLION)):
        with Pinger(server) as pinger:
            pour(server, numbered(first, last, "SET", KEY, VALUE))
        worst_ms = max(worst_ms, pinger.worst_ms)
        label = f"{last // MILLION}M strings"
        figures[f"{label}: resident MB"] = resident_bytes(server) / 1e6
        figures[f"{label}: bytes per key"] = (resident_bytes(server) - empty) / last
        figures[f"{label}: GET/s, depth 16"] = get_rate(server, last)
        figures[f"{label}: GET/s, depth 1"] = redis_benchmark(server, 200_000, 1, "-t", "get", keys=last).rate
    figures["Longest wait while they load, ms"] = worst_ms
    return figures | {"Longest wait in FLUSHALL ASYNC, ms": wait_while_freeing(server, "FLUSHALL ASYNC")}


def hashes(server: Server, _: int) -> Figures:
    fields = [word for number in range(10) for word in (b"field%d" % number, VALUE)]
    pour(server, numbered(0, 200_000, "HSET", KEY, *fields))
    return {"200,000 ten-field hashes: resident MB": resident_bytes(server) / 1e6}


def mass_expiry(server: Server, _: int) -> Figures:
    deadline_s = int(time.time()) + EXPIRY_DELAY_S
    pour(server, numbered(0, MILLION, "SET", KEY, VALUE, "EXAT", deadline_s))
    assert time.time() < deadline_s, "the keys began to expire before all were stored"
    with Pinger(server) as pinger:
        wait_for(lambda: server.call("DBSIZE") == 0, timeout_s=120)
    return {"Longest wait while 1M keys expire at once, ms": pinger.worst_ms}


def huge_value(server: Server, _: int) -> Figures:
    pour(server, numbered(0, 2 * MILLION, "SADD", "huge", VALUE))
    return {"Longest wait in UNLINK of 2M members, ms": wait_while_freeing(server, "UNLINK huge")}


def wait_while_freeing(server: Server, command: str) -> float:
    with Pinger(server) as pinger:
        server.call(command)
        wait_for(lambda: server.info("memory")["lazyfree_pending_objects"] == "0", timeout_s=120)
    return pinger.worst_ms


def start_up_ms(servers: Servers, kind: str) -> float:
    server = servers.prepare(kind=kind)
    began = time.perf_counter()
    server.start(ready=False)
    while time.perf_counter() - began < 10:
        try:
            with socket.create_connection(("127.0.0.1", server.port)) as sock:
                sock.sendall(b"PING\r\n")
                if sock.recv(100) == b"+PONG\r\n":
                    return (time.perf_counter() - began) * 1000
        except ConnectionError:
            time.sleep(0.002)
    raise AssertionError(f"no answer from {kind}:\n{server.log()}")


def start_ups_ms(kind: str) -> list[float]:
    with scratch_servers() as servers:
        return [start_up_ms(servers, kind) for _ in range(5)]


def on_new_server(kind: str, measure: Callable[[Server, int], Figures], millions: int) -> Figures:
    with scratch_servers() as servers:
        return measure(servers.start(kind=kind), millions)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=int, default=10)
    millions = parser.parse_args().millions
    figures: dict[str, Figures] = {kind: {} for kind in KINDS}
    starts_ms: dict[str, list[float]] = {kind: [] for kind in KINDS}
    for measure in (strings, hashes, mass_expiry, huge_value):
        for kind in KINDS:
            starts_ms[kind] += start_ups_ms(kind)  # Spread over the run, since a machine's speed drifts.
            figures[kind] |= on_new_server(kind, measure, millions)
    for kind in KINDS:
        for summary in (median, max):
            figures[kind][f"From start to PONG, {summary.__name__} ms"] = summary(starts_ms[kind])
    ours, theirs = figures.values()
    rows = [
        [name, f"{ours[name]:,.0f}", f"{theirs[name]:,.0f}", f"{ours[name] / theirs[name]:.2f}"]
        for name in ours
    ]
    print_table(["", *(NAMES[kind] for kind in KINDS), "Ratio"], rows)


if __name__ == "__main__":
    main()
