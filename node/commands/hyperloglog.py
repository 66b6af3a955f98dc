"""The PF commands, which count distinct elements approximately."""

import random
from typing import Final

from node.core.call import Call
from node.dispatch.table import command
from node.store import hyperloglog
from node.store.hyperloglog_runs import each_run
from node.store.keyspace import NO_EVENT
from node.store.strings import as_view
from node.store.value import Stored
from slotwise_kit.resp.replies import OK, CommandError, Reply, Status
from slotwise_kit.resp.words import to_text
from slotwise_kit.server.command import ADMIN, DENY_OOM, FAST, MAY_REPLICATE, READ_ONLY, WRITE
from slotwise_kit.server.key_specs import ACCESS, INSERT, RO, RW, key_at, key_range

_SELF_TEST_ELEMENTS: Final = 20_000
_SELF_TEST_TOLERANCE: Final = 0.05  # Six standard errors.
_TARGET_AND_SOURCES: Final = key_at(1, RW | ACCESS | INSERT) + key_range(2, RO | ACCESS)


def _counter(value: Stored) -> bytes | bytearray:
    data = as_view(value)
    if not hyperloglog.is_counter(data):
        raise CommandError("WRONGTYPE Key is not a valid HyperLogLog string value.")
    return data


def _store(call: Call, key: bytes, data: bytearray, event: bytes, count: int = 1) -> None:
    """Commands work on a copy, so that damage found half way leaves the key and its replicas as they were."""
    buffer = call.db.lookup_or_create_buffer(key)
    buffer.data = data
    call.db.changed(key, buffer, event, count)


def _working_copy(value: Stored | None) -> bytearray:
    return hyperloglog.new_counter() if value is None else bytearray(_counter(value))


@command("PFADD", arity=-2, keys=key_at(1, RW | INSERT), flags=WRITE | DENY_OOM | FAST, group="hyperloglog")
def pfadd(call: Call, args: list[bytes]) -> Reply:
    """Count elements, and say whether that may have changed the estimate."""
    value = call.db.lookup_write(args[1])
    data = _working_copy(value)
    sparse_max_bytes = call.node.config.hll_sparse_max_bytes
    changes = 1 if value is None else 0
    for element in args[2:]:
        changes += hyperloglog.add(data, element, sparse_max_bytes)
    if not changes:
        return 0
    hyperloglog.mark_stale(data)
    _store(call, args[1], data, b"pfadd", changes)
    return 1


@command(
    "PFCOUNT", arity=-2, keys=key_range(1, RW | ACCESS), flags=READ_ONLY | MAY_REPLICATE, group="hyperloglog"
)
def pfcount(call: Call, args: list[bytes]) -> Reply:
    """Estimate the number of distinct elements in one counter or the union of several."""
    if len(args) > 2:
        return hyperloglog.estimate(_union(call, args[1:])[0])
    value = call.db.lookup_read(args[1])
    if value is None:
        return 0
    count = hyperloglog.cached_count(_counter(value))
    if count is None:
        data = _working_copy(value)
        count = hyperloglog.estimate(hyperloglog.registers_of(data))
        hyperloglog.cache_count(data, count)
        _store(call, args[1], data, NO_EVENT)
    return count


@command("PFMERGE", arity=-2, keys=_TARGET_AND_SOURCES, flags=WRITE | DENY_OOM, group="hyperloglog")
def pfmerge(call: Call, args: list[bytes]) -> Reply:
    """Add the elements of other counters to one."""
    registers, any_dense = _union(call, args[1:])
    data = _working_copy(call.db.lookup_write(args[1]))
    if any_dense:
        hyperloglog.make_dense(data)
    hyperloglog.merge_into(data, registers, call.node.config.hll_sparse_max_bytes)
    _store(call, args[1], data, b"pfadd")
    return OK


def _union(call: Call, keys: list[bytes]) -> tuple[bytes, bool]:
    """The merged registers, and whether any of the counters is dense."""
    registers, any_dense = hyperloglog.NO_REGISTERS, False
    for key in keys:
        value = call.db.lookup_read(key)
        if value is not None:
            data = _counter(value)
            registers = hyperloglog.union(registers, hyperloglog.registers_of(data))
            any_dense = any_dense or not hyperloglog.is_sparse(data)
    return registers, any_dense


@command("PFDEBUG", arity=3, keys=key_at(2, RW | ACCESS), flags=WRITE | DENY_OOM | ADMIN, group="hyperloglog")
def pfdebug(call: Call, args: list[bytes]) -> Reply:
    """Show or change a counter's encoding: ENCODING, DECODE, GETREG or TODENSE."""
    action, value = args[1].upper(), call.db.lookup_write(args[2])
    if value is None:
        raise CommandError("ERR The specified key does not exist")
    data = _working_copy(value)
    is_sparse = hyperloglog.is_sparse(data)
    if action == b"ENCODING":
        return Status("sparse" if is_sparse else "dense")
    if action == b"DECODE":
        if not is_sparse:
            raise CommandError("ERR HLL encoding is not sparse")
        return " ".join(_describe_run(rank, length, size) for rank, length, size in each_run(data))
    if action not in (b"GETREG", b"TODENSE"):
        raise CommandError(f"ERR Unknown PFDEBUG subcommand '{to_text(args[1])}'")
    if is_sparse:
        hyperloglog.make_dense(data)
        _store(call, args[2], data, NO_EVENT)
    return list(hyperloglog.registers_of(data)) if action == b"GETREG" else int(is_sparse)


def _describe_run(rank: int, length: int, size: int) -> str:
    return f"v:{rank},{length}" if rank else f"{'z' if size == 1 else 'Z'}:{length}"


@command("PFSELFTEST", arity=1, flags=ADMIN, group="hyperloglog")
def pfselftest(call: Call, args: list[bytes]) -> Reply:
    """Check that both encodings agree on random elements, and that the estimate is close."""
    sparse, dense = hyperloglog.new_counter(), hyperloglog.new_counter()
    hyperloglog.make_dense(dense)
    for count in range(1, _SELF_TEST_ELEMENTS + 1):
        element = random.randbytes(8)
        for data in (sparse, dense):
            hyperloglog.add(data, element, call.node.config.hll_sparse_max_bytes)
        if count % 1000 == 0:
            registers = hyperloglog.registers_of(dense)
            if hyperloglog.registers_of(sparse) != registers:
                raise CommandError("ERR TESTFAILED dense/sparse disagree")
            if abs(hyperloglog.estimate(registers) - count) > count * _SELF_TEST_TOLERANCE:
                raise CommandError(f"ERR TESTFAILED Too big error. card:{count}")
    return OK
