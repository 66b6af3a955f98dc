"""OBJECT: how a value is kept, and how it has been used."""

from typing import Final

from node.core.call import Call
from node.dispatch.table import command
from node.store.value import encoding
from slotwise_kit.resp.replies import CommandError, Reply
from slotwise_kit.server.command import READ_ONLY
from slotwise_kit.server.declarations import VARIES
from slotwise_kit.server.key_specs import RO, key_at

_KEY: Final = key_at(2, RO)
_SWITCHING: Final = (
    " Please note that when switching between policies at runtime LRU and LFU data "
    "will take some time to adjust."
)


@command("OBJECT ENCODING", arity=3, keys=_KEY, flags=READ_ONLY, group="generic", usage="<key>", tips=VARIES)
def object_encoding(call: Call, args: list[bytes]) -> Reply:
    """Name the form that a value is kept in."""
    value = call.db.lookup_no_touch(args[2])
    return None if value is None else encoding(value)


@command("OBJECT REFCOUNT", arity=3, keys=_KEY, flags=READ_ONLY, group="generic", usage="<key>", tips=VARIES)
def object_refcount(call: Call, args: list[bytes]) -> Reply:
    """Count the keys that share a value: always one here."""
    return None if call.db.lookup_no_touch(args[2]) is None else 1


@command("OBJECT IDLETIME", arity=3, keys=_KEY, flags=READ_ONLY, group="generic", usage="<key>", tips=VARIES)
def object_idletime(call: Call, args: list[bytes]) -> Reply:
    """Give the seconds since a key was last used."""
    if call.db.lookup_no_touch(args[2]) is None:
        return None
    usage = call.node.keyspace.recorded_usage()
    if usage.by_frequency:
        raise CommandError("ERR An LFU maxmemory policy is selected, idle time not tracked." + _SWITCHING)
    return call.db.idle_ms(args[2]) // 1000


@command("OBJECT FREQ", arity=3, keys=_KEY, flags=READ_ONLY, group="generic", usage="<key>", tips=VARIES)
def object_freq(call: Call, args: list[bytes]) -> Reply:
    """Give a key's logarithmic count of uses."""
    if call.db.lookup_no_touch(args[2]) is None:
        return None
    usage = call.node.keyspace.usage
    if usage is None or not usage.by_frequency:
        raise CommandError(
            "ERR An LFU maxmemory policy is not selected, access frequency not tracked." + _SWITCHING
        )
    return call.db.frequency(args[2])
