"""Reading and changing parts of strings."""

from node.commands.arguments import check_string_length
from node.core.call import Call
from node.dispatch.table import command
from node.store.strings import as_view
from slotwise_kit.resp.replies import CommandError, Reply
from slotwise_kit.server.arguments import integer
from slotwise_kit.server.command import DENY_OOM, FAST, READ_ONLY, WRITE
from slotwise_kit.server.key_specs import FIRST_KEY, INSERT, RO, RW, UPDATE, key_at


@command("STRLEN", arity=2, keys=key_at(1, RO), flags=READ_ONLY | FAST, group="string")
def strlen(call: Call, args: list[bytes]) -> Reply:
    """Give a string's length."""
    value = call.db.lookup_read(args[1])
    return 0 if value is None else len(as_view(value))


@command("SUBSTR", arity=4, keys=FIRST_KEY, flags=READ_ONLY, group="string")
@command("GETRANGE", arity=4, keys=FIRST_KEY, flags=READ_ONLY, group="string")
def getrange(call: Call, args: list[bytes]) -> Reply:
    """Give the part of a string between two offsets."""
    start, end = integer(args[2]), integer(args[3])
    value = call.db.lookup_read(args[1])
    data = b"" if value is None else as_view(value)
    if end < start < 0:
        return b""
    start, end = (max(offset + len(data), 0) if offset < 0 else offset for offset in (start, end))
    return bytes(data[start : end + 1])


@command("APPEND", arity=3, keys=key_at(1, RW | INSERT), flags=WRITE | DENY_OOM | FAST, group="string")
def append(call: Call, args: list[bytes]) -> Reply:
    """Add to the end of a string."""
    _, key, suffix = args
    value = call.db.lookup_write(key)
    if value is None:
        call.db.put(key, suffix, b"append")
        return len(suffix)
    check_string_length(call, len(as_view(value)) + len(suffix))
    buffer = call.db.lookup_or_create_buffer(key)
    buffer.data += suffix
    call.db.changed(key, buffer, b"append")
    return len(buffer.data)


@command("SETRANGE", arity=4, keys=key_at(1, RW | UPDATE), flags=WRITE | DENY_OOM, group="string")
def setrange(call: Call, args: list[bytes]) -> Reply:
    """Overwrite part of a string, padding it with zero bytes if need be."""
    key, offset, patch = args[1], integer(args[2]), args[3]
    if offset < 0:
        raise CommandError("ERR offset is out of range")
    value = call.db.lookup_write(key)
    length = 0 if value is None else len(as_view(value))
    if not patch:
        return length
    end = offset + len(patch)
    check_string_length(call, end)
    buffer = call.db.lookup_or_create_buffer(key)
    buffer.grow_to(end)
    buffer.data[offset:end] = patch
    call.db.changed(key, buffer, b"setrange")
    return len(buffer.data)
