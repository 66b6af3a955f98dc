"""Resident memory, and the survival of keys in use, while ten times `maxmemory` is written under allkeys-lru.

python -m benchmarks.eviction [--limit-mb 100]

The hot keys take a tenth of the limit, and are all read again each time a quarter of it has been written.
"""

import argparse
from collections.abc import Callable

from benchmarks.harness import NAMES, cpu_seconds, pour, print_table, resident_bytes, scratch_servers
from tests.support.resp import pack
from tests.support.servers import Server

MB = 1 << 20
BATCH_BYTES = 256 * 1024
HOT_VALUE_BYTES = 1000
ROUNDS = 40
SHIFTING_SIZES = (300, 20_000, 1000, 100_000, 400, 5000, 700, 50_000)

# The size of the values in each round. Changing sizes leave an allocator with holes of the wrong size.
WORKLOADS: dict[str, Callable[[int], int]] = {
    "1,000-byte values": lambda _: 1000,
    "300 to 100,000 bytes, shifting": lambda round_: SHIFTING_SIZES[round_ * len(SHIFTING_SIZES) // ROUNDS],
}


def write(server: Server, prefix: bytes, total_bytes: int, value_bytes: int) -> list[bytes]:
    keys = [b"%b:%08d" % (prefix, number) for number in range(total_bytes // value_bytes)]
    template = pack("SET", b"#" * len(keys[0]), b"x" * value_bytes).replace(b"#" * len(keys[0]), b"%b")
    step = BATCH_BYTES // value_bytes
    pour(
        server, (b"".join(template % key for key in keys[at : at + step]) for at in range(0, len(keys), step))
    )
    return keys


def measure(server: Server, limit_bytes: int, size_in_round: Callable[[int], int]) -> list[str]:
    client = server.connect()
    empty = peak = resident_bytes(server)
    hot = write(server, b"hot", limit_bytes // 10, HOT_VALUE_BYTES)
    for round_ in range(ROUNDS):
        write(server, b"cold%02d" % round_, limit_bytes * 10 // ROUNDS, size_in_round(round_))
        kept = client("TOUCH", *hot)
        peak = max(peak, resident_bytes(server))
    growth = [f"{(size - empty) / MB:.0f}" for size in (resident_bytes(server), peak)]
    return [*growth, f"{kept / len(hot):.1%}", f"{cpu_seconds(server):.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--limit-mb", type=int, default=100)
    limit_bytes = parser.parse_args().limit_mb * MB
    rows = []
    for workload, sizes in WORKLOADS.items():
        for kind in ("slotwise", "redis"):
            with scratch_servers() as servers:
                server = servers.start(
                    "--maxmemory", limit_bytes, "--maxmemory-policy", "allkeys-lru", kind=kind
                )
                rows.append([workload, NAMES[kind], *measure(server, limit_bytes, sizes)])
    print_table(
        ["Workload", "Server", "Resident growth, MB", "At its peak", "Hot keys kept", "CPU seconds"], rows
    )


if __name__ == "__main__":
    main()
