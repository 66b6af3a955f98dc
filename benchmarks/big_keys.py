"""Whether very large keys survive MIGRATE on the defaults of `cluster-admin up`, with no failover.

python -m benchmarks.big_keys [--members 3000000] [--reshards 10] [--modes async sync] [--kinds set hash zset]

Each key is loaded once and moved back and forth. After each move, its size and a sample of its members are
checked on the new primary and its replica; after the last, every member. Exits with 1 on any fault.
"""

import argparse
import json
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import redis

from benchmarks.harness import print_table
from tests.support.rig import PROGRAM, Up
from tests.support.servers import python_environment
from tests.support.waiting import wait_for

KEY = "big"
CHUNK = 10_000
SAMPLE = 1000
PATIENCE_S = 600
COMMANDS = {
    "set": ("SADD", "SCARD", "SMISMEMBER"),
    "hash": ("HSET", "HLEN", "HMGET"),
    "zset": ("ZADD", "ZCARD", "ZMSCORE"),
}


class FaultError(Exception):
    pass


def member(number: int) -> bytes:
    return b"member:%d" % number


def worth(number: int) -> bytes:
    return b"%d" % (number * 7919 % 10_000_019)


def chunks(count: int) -> Iterator[range]:
    return (range(start, min(start + CHUNK, count)) for start in range(0, count, CHUNK))


class Trial:
    def __init__(self, up: Up, count: int) -> None:
        self.up = up
        self.count = count
        self.nodes = {port: self.connect(port) for port in up.ports[:6]}
        self.roles = self.current_roles()
        self.slot = self.nodes[up.port].execute_command("CLUSTER", "KEYSLOT", KEY)
        ranges = self.nodes[up.port].execute_command("CLUSTER", "SLOTS")
        self.owner = next(each[2][1] for each in ranges if each[0] <= self.slot <= each[1])
        self.other = next(port for port, primary in self.roles.items() if not primary and port != self.owner)

    @staticmethod
    def connect(port: int) -> redis.Redis:
        client = redis.Redis(port=port, socket_timeout=PATIENCE_S, single_connection_client=True, protocol=2)
        for name in (*(words[2] for words in COMMANDS.values()), "CLUSTER"):
            client.set_response_callback(name, lambda reply, **_: reply)
        return client

    def current_roles(self) -> dict[int, tuple[int, ...]]:
        """For each node, its primary's port if it has one."""
        roles = {port: node.execute_command("ROLE") for port, node in self.nodes.items()}
        return {port: () if role[0] == b"master" else (int(role[2]),) for port, role in roles.items()}

    def load(self, kind: str) -> None:
        owner = self.nodes[self.owner]
        owner.unlink(KEY)
        for numbers in chunks(self.count):
            entries = {"set": (member,), "hash": (member, worth), "zset": (worth, member)}[kind]
            owner.execute_command(COMMANDS[kind][0], KEY, *(part(n) for n in numbers for part in entries))
        owner.wait(1, PATIENCE_S * 1000)

    def reshard(self) -> float:
        sentinels = ",".join(f"127.0.0.1:{port}" for port in self.up.ports[6:])
        where = ["--cluster", f"127.0.0.1:{self.up.port}", "--sentinels", sentinels]
        move = [
            "--to",
            f"127.0.0.1:{self.other}",
            "--slots",
            str(self.slot),
            "--key-by-key",
            "--yes",
            "--json",
        ]
        began_s = time.monotonic()
        done = subprocess.run(
            [*PROGRAM, "reshard", *where, *move], capture_output=True, env=python_environment()
        )
        if done.returncode:
            raise FaultError(f"reshard failed: {json.loads(done.stdout)['error']}")
        self.owner, self.other = self.other, self.owner
        return time.monotonic() - began_s

    def check(self, kind: str, wholly: bool) -> None:
        self.check_roles()
        replica = next(port for port, primary in self.roles.items() if primary == (self.owner,))
        self.nodes[replica].execute_command("READONLY")
        _, size, look_up = COMMANDS[kind]
        for port in (self.owner, replica):
            node = self.nodes[port]
            if (found := node.execute_command(size, KEY)) != self.count:
                raise FaultError(f"port {port} has {found} of {self.count} members")
            sample = [random.randrange(self.count) for _ in range(SAMPLE)]
            for numbers in chunks(self.count) if wholly else [sample]:
                expected = [1 if kind == "set" else worth(number) for number in numbers]
                if node.execute_command(look_up, KEY, *map(member, numbers)) != expected:
                    raise FaultError(f"port {port} has wrong members")
        wait_for(lambda: sum(node.dbsize() for node in self.nodes.values()) == 2, "the old copies to go")

    def check_roles(self) -> None:
        """The logs also show a failover that a second one has undone."""
        logs = (path.read_text(errors="replace") for path in self.up.folder.glob("*/server.log"))
        if self.current_roles() != self.roles or any("+try-failover" in log for log in logs):
            raise FaultError("a failover happened, or was tried")


def run(mode: str, kinds: list[str], count: int, reshards: int) -> Iterator[list[object]]:
    with tempfile.TemporaryDirectory(prefix="slotwise-bench-") as folder, Up(Path(folder)) as up:
        up.start(*up.flags, "--durability", mode)
        trial = Trial(up, count)
        for kind in kinds:
            trial.load(kind)
            times_s = []
            for number in range(1, reshards + 1):
                times_s.append(trial.reshard())
                trial.check(kind, wholly=number == reshards)
                print(f"{mode} {kind}: move {number} took {times_s[-1]:.1f} s", file=sys.stderr, flush=True)
            yield [mode, kind, reshards, f"{sorted(times_s)[reshards // 2]:.1f}", f"{max(times_s):.1f}"]
        trial.check_roles()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=3_000_000)
    parser.add_argument("--reshards", type=int, default=10)
    parser.add_argument("--modes", nargs="+", choices=["async", "sync"], default=["async", "sync"])
    parser.add_argument("--kinds", nargs="+", choices=list(COMMANDS), default=list(COMMANDS))
    options = parser.parse_args()
    if min(options.members, options.reshards) < 1:
        parser.error("--members and --reshards must be at least 1")
    try:
        rows = [
            row
            for mode in options.modes
            for row in run(mode, options.kinds, options.members, options.reshards)
        ]
    except (FaultError, redis.RedisError) as fault:
        sys.exit(f"FAILED: {fault}")
    print_table(["Mode", "Key", "Reshards", "Median (s)", "Worst (s)"], rows)


if __name__ == "__main__":
    main()
