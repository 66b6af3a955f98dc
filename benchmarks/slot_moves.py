"""What clients notice of an atomic slot move, and how fast it is beside Valkey's and beside MIGRATE.

python -m benchmarks.slot_moves [--only waits|speed] [--fields 3000000] [--keys 1000000] [--rounds 3]

waits: one slot with 50,000 keys and a large hash moves between two shards, each with a replica and an AOF,
until the source has freed it. Clients use that slot, and another at each end. Exits with 1 on an error or a
lost write. speed: small keys in 4,096 slots move between two primaries. The time ends when the source has let
go of the slots.
"""

import argparse
import statistics
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import count, islice

from benchmarks.harness import pour, print_table, scratch_servers
from slotwise_kit.cluster.slots import key_slot
from tests.support.clusters import form, key_in, node_id, share, start_nodes, wait_until_settled
from tests.support.moves import begin_move, moves_of
from tests.support.resp import Error, RespClient, pack
from tests.support.sentinels import start_sentinels, wait_until_in_sync, watch
from tests.support.servers import Server, Servers
from tests.support.waiting import wait_for

SMALL_KEYS = 50_000
BATCH = 2000
MOVED_SLOTS = range(4096)
OPEN_SLOTS = 64
PATIENCE_S = 600
THINKING_S = 0.005
TAG = "{" + key_in(share(0, 2)) + "}"
SLOT = key_slot(TAG.encode())
SCRIPT = "redis.call('HINCRBY', KEYS[2], 'scripts', 1) return redis.call('INCR', KEYS[1])"

# A step's commands, for its number. The last reply ends with how many steps have taken effect.
Work = Callable[[int], list[tuple[object, ...]]]
MOVING: dict[str, Work] = {
    "multi-key": lambda n: [("MSET", f"{TAG}a", n, f"{TAG}b", n), ("MGET", f"{TAG}a", f"{TAG}b")],
    "transaction": lambda n: [
        ("MULTI",),
        ("HSET", f"{TAG}hash", f"new:{n}", n),
        ("INCR", f"{TAG}t"),
        ("EXEC",),
    ],
    "script": lambda n: [("EVAL", SCRIPT, 2, f"{TAG}s", f"{TAG}hash")],
}


class Worker(threading.Thread):
    """Repeats some work, following MOVED. A wait lasts from a step's first request to its last reply."""

    def __init__(self, port: int, work: Work) -> None:
        super().__init__()
        self._client, self._work = RespClient(port), work
        self.is_done = threading.Event()
        self.faults: Counter[str] = Counter()
        self.steps = self.redirects = 0
        self.worst_ms = 0.0

    def run(self) -> None:
        while not self.is_done.wait(THINKING_S):
            began_s = time.perf_counter()
            outcome = self._step(self._work(self.steps + 1))
            self.worst_ms = max(self.worst_ms, (time.perf_counter() - began_s) * 1000)
            if isinstance(outcome, Error):
                self.faults[outcome.message.split()[0]] += 1
                continue
            self.steps += 1
            if int(outcome[-1] if isinstance(outcome, list) else outcome) != self.steps:
                self.faults["lost write"] += 1
        self._client.close()

    def _step(self, commands: list[tuple[object, ...]]) -> object:
        self._client.sock.sendall(b"".join(pack(*command) for command in commands))
        replies = [self._client.read() for _ in commands]
        error = next((reply for reply in replies if isinstance(reply, Error)), None)
        if error is None or not error.message.startswith("MOVED"):
            return error or replies[-1]
        self.redirects += 1
        self._client.close()
        self._client = RespClient(int(error.message.rpartition(":")[2]))
        return self._step(commands)


def batches(command: tuple[object, ...], pairs: Iterator[tuple[bytes, bytes]]) -> Iterator[bytes]:
    while batch := list(islice(pairs, BATCH)):
        yield pack(*command, *(word for pair in batch for word in pair))


def start_shards(servers: Servers, mode: str) -> list[Server]:
    nodes = start_nodes(
        servers, 4, "--replication-durability", mode, "--appendonly", "yes", timeout_ms=15_000
    )
    form(nodes, shards=2, settled=False)
    sentinels = start_sentinels(servers)
    for shard, primary in enumerate(nodes[:2]):
        watch(sentinels, primary, replica_count=1, name=f"shard{shard}")
        if mode == "sync":
            wait_until_in_sync(primary)
    wait_until_settled(nodes)
    return nodes


def await_success(source: Server) -> None:
    while (move := moves_of(source)[0])["state"] != "success":
        assert move["state"] not in ("failed", "cancelled"), move
        time.sleep(0.02)


def is_at_rest(node: Server) -> bool:
    fields = node.info("persistence")
    return fields["aof_rewrite_in_progress"] == fields["aof_rewrite_scheduled"] == "0"


def measure_waits(mode: str, fields: int) -> tuple[list[object], bool]:
    with scratch_servers() as servers:
        source, target, _, target_replica = nodes = start_shards(servers, mode)
        pour(
            source, batches(("MSET",), ((b"%b%d" % (TAG.encode(), n), b"v" * 16) for n in range(SMALL_KEYS)))
        )
        pour(source, batches(("HSET", f"{TAG}hash"), ((b"field:%d" % n, b"%d" % n) for n in range(fields))))
        wait_for(lambda: all(map(is_at_rest, nodes)), timeout_s=PATIENCE_S)
        ends = [(source, key_in(range(SLOT + 1, share(0, 2)[-1]))), (target, key_in(share(1, 2)))]
        others = [Worker(node.port, lambda n, key=key: [("INCR", key)]) for node, key in ends]
        users = [Worker(source.port, work) for work in MOVING.values()]
        for worker in (workers := users + others):
            worker.start()
        try:
            began_s = time.perf_counter()
            begin_move(source, target, SLOT)
            await_success(source)
            took_s = time.perf_counter() - began_s
            wait_for(lambda: int(source.info("memory")["used_memory_dataset"]) < 1000, timeout_s=PATIENCE_S)
            wait_for(lambda: source.info("memory")["lazyfree_pending_objects"] == "0", timeout_s=PATIENCE_S)
        finally:
            for worker in workers:
                worker.is_done.set()
                worker.join()
        faults = sum((worker.faults for worker in workers), Counter())
        if target.call("HLEN", f"{TAG}hash") != fields + users[1].steps + 1:
            faults["lost field"] += 1
        if target_replica.call("CLUSTER", "COUNTKEYSINSLOT", SLOT) != SMALL_KEYS + 5:
            faults["lost key"] += 1
    waits = [f"{max(worker.worst_ms for worker in group):.0f}" for group in (users, others[:1], others[1:])]
    counts = [f"{sum(user.steps for user in users):,}", sum(user.redirects for user in users)]
    return [mode, f"{took_s:.1f}", *counts, dict(faults) or "none", *waits], not faults


def move_atomically(source: Server, target: Server) -> None:
    begin_move(source, target, MOVED_SLOTS[0], MOVED_SLOTS[-1])
    await_success(source)


def move_key_by_key(source: Server, target: Server) -> None:
    """As few round trips as MIGRATE allows, so that no tool's own cost counts."""
    here, there, source_id, target_id = source.connect(), target.connect(), node_id(source), node_id(target)

    def set_slots(client: RespClient, slots: range, *words: object) -> None:
        client.sock.sendall(b"".join(pack("CLUSTER", "SETSLOT", slot, *words) for slot in slots))
        assert all(client.read() == "OK" for _ in slots)

    for first in MOVED_SLOTS[::OPEN_SLOTS]:
        slots = range(first, first + OPEN_SLOTS)
        set_slots(there, slots, "IMPORTING", source_id)
        set_slots(here, slots, "MIGRATING", target_id)
        for slot in slots:
            if keys := here("CLUSTER", "GETKEYSINSLOT", slot, 10**6):
                assert here("MIGRATE", "127.0.0.1", target.port, "", 0, 60_000, "KEYS", *keys) == "OK"
        for client in (there, here):
            set_slots(client, slots, "NODE", target_id)


def time_move(kind: str, move: Callable[[Server, Server], None], writes: list[bytes]) -> float:
    with scratch_servers() as servers:
        source, target = form(start_nodes(servers, [kind] * 2), shards=2)
        pour(source, (b"".join(writes[start : start + BATCH]) for start in range(0, len(writes), BATCH)))
        began_s = time.perf_counter()
        move(source, target)
        took_s = time.perf_counter() - began_s
        assert (source.call("DBSIZE"), target.call("DBSIZE")) == (0, len(writes))
        return took_s


def print_speed(key_count: int, rounds: int) -> None:
    keys = (key for n in count() if key_slot(key := b"key:%012d" % n) in MOVED_SLOTS)
    writes = [pack("SET", key, b"v" * 16) for key in islice(keys, key_count)]
    runs = [
        [time_move(kind, move_atomically, writes) for kind in ("valkey", "slotwise")] for _ in range(rounds)
    ]
    times_s = [statistics.median(each) for each in zip(*runs, strict=True)]
    times_s.append(time_move("slotwise", move_key_by_key, writes))  # Once, since it is so much slower.
    names = ("Valkey 9.1, atomic", "Slotwise, atomic", "Slotwise, MIGRATE")
    rows = [[name, f"{s:.2f}", f"{s / times_s[0]:.2f}"] for name, s in zip(names, times_s, strict=True)]
    print_table([f"Moving {key_count:,} keys", "Seconds", "Times Valkey's"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", choices=["waits", "speed"])
    parser.add_argument("--fields", type=int, default=3_000_000)
    parser.add_argument("--keys", type=int, default=1_000_000)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    if options.only != "waits":
        print_speed(options.keys, options.rounds)
    if options.only != "speed":
        rows, are_sound = zip(
            *(measure_waits(mode, options.fields) for mode in ("async", "sync")), strict=True
        )
        waits = [
            f"Longest wait (ms): {whose}" for whose in ("the slot", "source's others", "target's others")
        ]
        print_table(["Mode", "Move (s)", "Steps in the slot", "MOVED", "Errors and losses", *waits], rows)
        sys.exit(not all(are_sound))


if __name__ == "__main__":
    main()
