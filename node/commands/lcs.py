"""LCS, and STRALGO LCS, which is its name in Redis 6."""

from node.core.call import Call
from node.dispatch.table import command
from node.store.strings import as_bytes
from node.store.subsequence import Match, common_length, common_matches
from node.store.value import WrongTypeError
from slotwise_kit.resp.replies import CommandError, Reply, fields
from slotwise_kit.server.arguments import SYNTAX_ERROR, integer
from slotwise_kit.server.command import READ_ONLY
from slotwise_kit.server.key_specs import found_keys, key_range

# Our table takes one bit a cell, but the limit goes by Redis's size, since that also bounds the time.
_TABLE_BYTES_PER_CELL = 4


class _Options:
    def __init__(self, args: list[bytes], start: int, names_inputs: bool) -> None:
        self.switches: set[bytes] = set()
        self.min_length = 0
        self.inputs_at = 0  # For STRALGO: the position of KEYS or STRINGS.
        at = start
        while at < len(args):
            option, remaining = args[at].upper(), len(args) - at - 1
            if option in (b"LEN", b"IDX", b"WITHMATCHLEN"):
                self.switches.add(option)
            elif option == b"MINMATCHLEN" and remaining:
                at += 1
                self.min_length = integer(args[at])
            elif names_inputs and option in (b"KEYS", b"STRINGS") and remaining > 1:
                if self.inputs_at:
                    raise CommandError("ERR Either use STRINGS or KEYS")
                self.inputs_at = at
                at += 2
            else:
                raise CommandError(SYNTAX_ERROR)
            at += 1


@command("LCS", arity=-3, keys=key_range(1, last=2), flags=READ_ONLY, group="string")
def lcs(call: Call, args: list[bytes]) -> Reply:
    """Find the longest common subsequence of two strings."""
    first, second = _read(call, args[1]), _read(call, args[2])
    return _answer(call, first, second, _Options(args, 3, names_inputs=False))


def _stralgo_keys(args: list[bytes]) -> list[int]:
    try:
        at = _Options(args, 2, names_inputs=True).inputs_at
    except CommandError:
        return []
    return [at + 1, at + 2] if args[at].upper() == b"KEYS" else []


@command("STRALGO", arity=-2, keys=found_keys(_stralgo_keys), flags=READ_ONLY, group="string")
def stralgo(call: Call, args: list[bytes]) -> Reply:
    """Find the longest common subsequence of two keys or two given strings."""
    if args[1].upper() != b"LCS":
        raise CommandError(SYNTAX_ERROR)
    options = _Options(args, 2, names_inputs=True)
    if not options.inputs_at:
        raise CommandError("ERR Please specify two strings: STRINGS or KEYS options are mandatory")
    source, first, second = args[options.inputs_at : options.inputs_at + 3]
    if source.upper() == b"KEYS":
        first, second = _read(call, first), _read(call, second)
    return _answer(call, first, second, options)


def _read(call: Call, key: bytes) -> bytes:
    value = call.db.lookup_read(key)
    try:
        return b"" if value is None else as_bytes(value)
    except WrongTypeError:
        raise CommandError("ERR The specified keys must contain string values") from None


def _answer(call: Call, first: bytes, second: bytes, options: _Options) -> Reply:
    if {b"LEN", b"IDX"} <= options.switches:
        raise CommandError("ERR If you want both the length and indexes, please just use IDX.")
    if (len(first) + 1) * (len(second) + 1) * _TABLE_BYTES_PER_CELL > call.node.config.proto_max_bulk_len:
        raise CommandError("ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len")
    if b"LEN" in options.switches:
        return common_length(first, second)
    matches = common_matches(first, second)
    if b"IDX" not in options.switches:
        return b"".join(first[start : start + length] for start, _, length in reversed(matches))
    shown = [_describe(match, options) for match in matches if match.length >= options.min_length]
    return fields({"matches": shown, "len": sum(match.length for match in matches)})


def _describe(match: Match, options: _Options) -> Reply:
    ranges: list[Reply] = [
        [start, start + match.length - 1] for start in (match.first_start, match.second_start)
    ]
    return [*ranges, match.length] if b"WITHMATCHLEN" in options.switches else ranges
