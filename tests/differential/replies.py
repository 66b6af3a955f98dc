"""What may differ between two correct replies to one command."""

from tests.support.comparison import in_order, shape_of
from tests.support.resp import Error

_UNORDERED = {b"KEYS", b"SMEMBERS", b"SINTER", b"SUNION", b"SDIFF", b"HKEYS", b"HVALS"}
_RANDOM = {b"SRANDMEMBER", b"HRANDFIELD", b"ZRANDMEMBER"}


# Where Valkey 9.1 refuses what Redis 7.2 answers, or words the refusal otherwise. None of these changes data.
_STRICTER_IN_VALKEY = {
    # It reads these commands' options before it looks for the key.
    (b"BITCOUNT", b"BITPOS", b"GETEX"): "ERR ",
    # An empty or negative cursor, and an empty element as a number.
    (b"HSCAN", b"SSCAN", b"ZSCAN"): "ERR invalid cursor",
    (b"SORT", b"SORT_RO"): "ERR One or more scores",
    (b"GEOSEARCH", b"GEORADIUSBYMEMBER", b"GEORADIUSBYMEMBER_RO"): "ERR member ",
}


def assert_agree(command, ours, theirs):
    if not _valkey_departs_from_redis(command, theirs):
        assert essence(command, ours) == essence(command, theirs), command


def _valkey_departs_from_redis(command, reply):
    if command[0] == b"BITCOUNT" and len(command) == 3:
        return True  # It lets the end of the range be left out.
    return isinstance(reply, Error) and any(
        command[0] in names and reply.message.startswith(start)
        for names, start in _STRICTER_IN_VALKEY.items()
    )


def essence(command, reply):
    """The part of a reply that Redis promises. As text, so that 1 cannot pass for 1.0."""
    return repr(reply if isinstance(reply, Error) else _simplify(command[0], reply))


def _simplify(name, reply):
    if name in _UNORDERED or name.startswith((b"GEOSEARCH", b"GEORADIUS")):
        return in_order(reply)
    if name in _RANDOM:
        return shape_of(reply)
    if name == b"HGETALL":
        return sorted(reply.items() if isinstance(reply, dict) else _pairs(reply))
    if name == b"SSCAN":
        return reply[0], sorted(reply[1])
    if name == b"HSCAN":
        return reply[0], sorted(_pairs(reply[1]))
    if name == b"ZSCAN":
        return reply[0], sorted((member, float(score)) for member, score in _pairs(reply[1]))
    return reply


def _pairs(flat):
    return zip(flat[::2], flat[1::2], strict=True)
