"""MEMORY."""

import sys
from typing import Final

from node.commands.options import read_options
from node.core.call import Call
from node.dispatch.table import command
from node.server.memory import MemoryUse, human_size, percentage, resident_bytes
from slotwise_kit.resp.replies import OK, CommandError, Reply, Verbatim, fields
from slotwise_kit.server.arguments import SYNTAX_ERROR, integer
from slotwise_kit.server.command import READ_ONLY
from slotwise_kit.server.declarations import FROM_EACH_SHARD, ON_ALL_SHARDS
from slotwise_kit.server.given import given
from slotwise_kit.server.key_specs import RO, key_at

_NOTABLE_BYTES: Final = 32 * 1024 * 1024
_NOTABLE_FRAGMENTATION: Final = 1.4


@command(
    "MEMORY USAGE",
    arity=-3,
    keys=key_at(2, RO),
    flags=READ_ONLY,
    group="server",
    usage="<key> [SAMPLES <n>]",
)
def memory_usage(call: Call, args: list[bytes]) -> Reply:
    """Give the bytes that a key adds to used_memory. Sizes are kept up to date, so nothing is sampled."""
    for _, (count,) in read_options(args[3:], {b"SAMPLES": 1}):
        if integer(count) < 0:
            raise CommandError(SYNTAX_ERROR)
    return call.db.memory_of(args[2])


@command("MEMORY STATS", arity=2, group="server", tips=FROM_EACH_SHARD)
@given(MemoryUse)
def memory_stats(memory: MemoryUse, call: Call, args: list[bytes]) -> Reply:
    """Break used_memory down."""
    memory.measure()
    keyspace = call.node.keyspace
    used, dataset, keys = memory.used_bytes(), keyspace.memory(), keyspace.key_count()
    ratio, excess = memory.fragmentation()
    return fields(
        {
            "peak.allocated": memory.peak_bytes,
            "total.allocated": used,
            "startup.allocated": 0,
            "replication.backlog": memory.by_source.get("mem_replication_backlog", 0),
            "clients.slaves": memory.clients.replica_bytes,
            "clients.normal": memory.clients.normal_bytes(),
            "aof.buffer": memory.by_source.get("mem_aof_buffer", 0),
            "lua.caches": memory.by_source.get("used_memory_scripts", 0),
            "overhead.total": used - dataset,
            "keys.count": keys,
            "keys.bytes-per-key": used // keys if keys else 0,
            "dataset.bytes": dataset,
            "dataset.percentage": percentage(dataset, used),
            "peak.percentage": percentage(used, memory.peak_bytes),
            "fragmentation": ratio,
            "fragmentation.bytes": excess,
        }
    )


@command("MEMORY DOCTOR", arity=2, group="server", tips=FROM_EACH_SHARD)
@given(MemoryUse)
def memory_doctor(memory: MemoryUse, call: Call, args: list[bytes]) -> Reply:
    """Name what takes memory besides the data."""
    memory.measure()
    ratio, excess = memory.fragmentation()
    findings = {
        "is resident but holds no data. Python reuses it for new keys; MEMORY PURGE may return some": (
            excess if ratio > _NOTABLE_FRAGMENTATION else 0
        ),
        "is in clients' buffers. CLIENT LIST shows whose, and maxmemory-clients bounds them": (
            memory.clients.buffered_bytes
        ),
        "waits to be sent to replicas, which are not keeping up": memory.clients.replica_bytes,
    }
    lines = [f"{human_size(size)} {text}.\n" for text, size in findings.items() if size > _NOTABLE_BYTES]
    return Verbatim("".join(lines) or "Little memory goes to anything but the data.\n")


@command("MEMORY MALLOC-STATS", arity=2, group="server", tips=FROM_EACH_SHARD)
def memory_malloc_stats(call: Call, args: list[bytes]) -> Reply:
    """Give what Python's allocator tells of itself."""
    return Verbatim(f"pymalloc blocks: {sys.getallocatedblocks()}\nresident bytes: {resident_bytes()}\n")


@command("MEMORY PURGE", arity=2, group="server", tips=ON_ALL_SHARDS)
def memory_purge(call: Call, args: list[bytes]) -> Reply:
    """Ask the C library to return free pages to the system, where it can."""
    import ctypes

    trim = getattr(ctypes.CDLL(None), "malloc_trim", None)  # Only glibc has it.
    if trim is not None:
        trim(0)
    return OK
