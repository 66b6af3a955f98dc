"""`kill -9` at random moments under `appendfsync always`. SLOTWISE_CRASHES=200 is the long run."""

import os
import random
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.datasets import AOF
from tests.support.resp import pack
from tests.support.waiting import wait_for

CRASHES = int(os.environ.get("SLOTWISE_CRASHES", "8"))
WRITERS = 3
BALLAST_KEYS = 400  # A slowed rewrite takes a tenth of a second for each.


def write_until_killed(client, writer, done):
    """Each transaction counts itself in three places. Return the count last acknowledged."""
    try:
        while True:
            steps = [f"INCR count:{writer}", f"RPUSH log:{writer} {done + 1}", f"HINCRBY totals {writer} 1"]
            client.sock.sendall(b"".join(map(pack, ["MULTI", *steps, "EXEC"])))
            assert [client.read() for _ in range(5)][-1] == [done + 1] * 3
            done += 1
    except OSError:
        return done


def wait_for_new_writes(server, counts):
    def have_all_written():
        return all(int(server.call(f"GET count:{writer}") or 0) > old for writer, old in enumerate(counts))

    wait_for(have_all_written)


def surviving_count(server, writer):
    with server.connect() as client:
        count = int(client(f"GET count:{writer}") or 0)
        assert int(client(f"HGET totals {writer}") or 0) == count, "a transaction was split"
        assert client(f"LRANGE log:{writer} 0 -1") == [b"%d" % (number + 1) for number in range(count)]
    return count


@pytest.mark.timeout(180 + 10 * CRASHES)
def test_no_acknowledged_write_is_lost_and_no_transaction_is_split(servers):
    chance = random.Random(5)
    server = servers.start(*AOF, "--appendfsync", "always")
    server.call("MSET", *range(2 * BALLAST_KEYS))
    counts = [0] * WRITERS
    with ThreadPoolExecutor(WRITERS) as pool:
        for crash in range(CRASHES):
            running = [pool.submit(write_until_killed, server.connect(), *pair) for pair in enumerate(counts)]
            try:
                wait_for_new_writes(server, counts)
                time.sleep(chance.uniform(0, 0.1))
                if crash % 2:
                    # A slowed rewrite is certain to be cut off. A quick one is hit at any stage, or after.
                    server.call("CONFIG", "SET", "rdb-key-save-delay", 100_000 if crash % 4 == 1 else 0)
                    server.call("BGREWRITEAOF")
                    time.sleep(chance.uniform(0, 0.06))
            finally:
                server.kill()
            acknowledged = [writer.result() for writer in running]
            server.close_clients()
            server.start()
            counts = [surviving_count(server, writer) for writer in range(WRITERS)]
            assert all(0 <= count - acked <= 1 for count, acked in zip(counts, acknowledged, strict=True))
    assert min(counts) >= CRASHES
    log = server.log()
    cut_off = log.count("rewriting started") - log.count("rewrite finished")
    assert cut_off > 0
    print(f"{CRASHES} crashes, {cut_off} during a rewrite, {sum(counts)} transactions")
