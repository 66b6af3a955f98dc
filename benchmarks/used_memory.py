"""How closely `used_memory` follows the growth of resident memory, for each type, small and large.

python -m benchmarks.used_memory [--megabytes 30]

Each shape is written to a fresh node until `used_memory` has grown by so much, and is then deleted.
"""

import argparse
from collections.abc import Callable, Iterable
from itertools import count

from benchmarks.harness import pour, print_table, resident_bytes, scratch_servers
from tests.support.resp import pack
from tests.support.servers import Server

MB = 1 << 20
BATCH = 500
ITEMS = 10
LARGE_KEYS = 4

Words = Iterable[object]


def items(number: int) -> list[bytes]:
    return [b"item:%011d" % (number * ITEMS + offset) for offset in range(ITEMS)]


def after_each(leader: Callable[[bytes], object], number: int) -> list[object]:
    return [word for item in items(number) for word in (leader(item), item)]


# The command that adds the nth group of items to a key.
COLLECTIONS: dict[str, Callable[[bytes, int], Words]] = {
    "lists": lambda key, n: ("RPUSH", key, *items(n)),
    "hashes": lambda key, n: ("HSET", key, *after_each(bytes.upper, n)),
    "sets": lambda key, n: ("SADD", key, *items(n)),
    "sets of integers": lambda key, n: ("SADD", key, *range(n * ITEMS, (n + 1) * ITEMS)),
    "sorted sets": lambda key, n: ("ZADD", key, *after_each(lambda item: item[-4:].lstrip(b"0") + b".5", n)),
    "streams": lambda key, n: ("XADD", key, "*", *items(n)),
}


def shapes() -> dict[str, Callable[[int], Words]]:
    table: dict[str, Callable[[int], Words]] = {
        "Strings of 16 bytes": lambda n: ("SET", b"key:%012d" % n, b"val:%012d" % n),
        "The same, with deadlines": lambda n: ("SET", b"key:%012d" % n, b"val:%012d" % n, "EX", 9999),
        "Strings of 5,000 bytes": lambda n: ("SET", b"key:%012d" % n, b"x" * 5000),
        "Bitmaps of 1,000 bytes": lambda n: ("SETBIT", b"key:%012d" % n, 7999, 1),
    }
    for name, add in COLLECTIONS.items():
        table[f"Small {name}"] = lambda n, add=add: add(b"key:%012d" % n, n)
        table[f"Large {name}"] = lambda n, add=add: add(b"key:%d" % (n % LARGE_KEYS), n)
    return table


def used_bytes(server: Server) -> int:
    return int(server.info("memory")["used_memory"])


def measure(server: Server, command_for: Callable[[int], Words], wanted_bytes: int) -> list[str]:
    used_before, resident_before = used_bytes(server), resident_bytes(server)
    for start in count(step=BATCH):
        pour(server, [b"".join(pack(*command_for(number)) for number in range(start, start + BATCH))])
        if (used := used_bytes(server) - used_before) >= wanted_bytes:
            break
    resident = resident_bytes(server) - resident_before
    client, cursor = server.connect(), None
    while cursor != b"0":
        cursor, keys = client("SCAN", cursor or 0, "COUNT", 1000)
        client("DEL", "none", *keys)
    left = server.info("memory")["used_memory_dataset"]
    return [f"{used / MB:.1f}", f"{resident / MB:.1f}", f"{used / resident:.2f}", left]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=int, default=30)
    parser.add_argument("--only", default="", help="shapes whose names hold this text")
    options = parser.parse_args()
    rows = []
    for name, command_for in shapes().items():
        if options.only in name:
            with scratch_servers() as servers:
                rows.append([name, *measure(servers.start(), command_for, options.megabytes * MB)])
    print_table(["Data", "used_memory, MB", "Resident, MB", "Ratio", "Bytes counted after DEL"], rows)


if __name__ == "__main__":
    main()
