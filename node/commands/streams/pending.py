"""Entries that were delivered and await an acknowledgement: XACK, XPENDING, XCLAIM and XAUTOCLAIM."""

from typing import Final

from node.commands.options import read_options
from node.commands.streams.group_edit import GroupEdit, find_group, note_group_change
from node.commands.streams.ids import capped, exact_id, range_end, range_start, try_id
from node.core.call import Call
from node.dispatch.table import command
from node.store.stream_groups import ConsumerGroup, Delivery
from node.store.stream_ids import format_id
from node.store.streams import StreamValue
from slotwise_kit.resp.numbers import INT64_MAX
from slotwise_kit.resp.replies import NULL_ARRAY, CommandError, Reply
from slotwise_kit.resp.words import to_text
from slotwise_kit.server.arguments import SYNTAX_ERROR, integer, integer_between
from slotwise_kit.server.command import FAST, READ_ONLY, WRITE
from slotwise_kit.server.declarations import VARIES
from slotwise_kit.server.key_specs import DELETE, FIRST_KEY, RW, UPDATE, key_at

_DEFAULT_CLAIMS: Final = 100
_LOOKS_PER_CLAIM: Final = 10
_MAX_CLAIMS: Final = INT64_MAX // 16


@command("XACK", arity=-4, keys=key_at(1, RW | UPDATE), flags=WRITE | FAST, group="stream")
def xack(call: Call, args: list[bytes]) -> Reply:
    """Mark delivered entries as dealt with."""
    stream = call.db.lookup_read_as(args[1], StreamValue)
    group = None if stream is None else stream.groups.get(args[2])
    if stream is None or group is None:
        return 0
    entry_ids = [exact_id(text) for text in args[3:]]
    count = len([entry_id for entry_id in entry_ids if group.acknowledge(entry_id)])
    note_group_change(call, args[1], stream, count=count)
    return count


@command("XPENDING", arity=-3, keys=FIRST_KEY, flags=READ_ONLY, group="stream", tips=VARIES)
def xpending(call: Call, args: list[bytes]) -> Reply:
    """Sum up a group's pending entries, or list some."""
    if len(args) == 3:
        return _summary(find_group(call, args[1], args[2])[1])
    if not 6 <= len(args) <= 9:
        raise CommandError(SYNTAX_ERROR)
    min_idle_ms, terms = (integer(args[4]), args[5:]) if args[3].upper() == b"IDLE" else (0, args[3:])
    if len(terms) < 3:
        raise CommandError(SYNTAX_ERROR)
    count, low, high = integer(terms[2]), range_start(terms[0]), range_end(terms[1])
    group = find_group(call, args[1], args[2])[1]
    holder = group.consumers.get(terms[3]) if len(terms) > 3 else group
    replies: list[Reply] = []
    for entry_id in () if holder is None else holder.pending_ids.irange(low, high):
        if len(replies) >= count:
            break
        delivery = group.pending[entry_id]
        idle_ms = _idle_ms(call, delivery)
        if idle_ms >= min_idle_ms:
            replies.append([format_id(entry_id), delivery.consumer_name, idle_ms, delivery.count])
    return replies


def _summary(group: ConsumerGroup) -> Reply:
    ids = group.pending_ids
    if not ids:
        return [0, None, None, NULL_ARRAY]
    holders = [
        [each.name, b"%d" % len(each.pending_ids)] for each in group.sorted_consumers() if each.pending_ids
    ]
    return [len(ids), format_id(ids[0]), format_id(ids[-1]), holders]


def _idle_ms(call: Call, delivery: Delivery) -> int:
    return max(call.now_ms - delivery.time_ms, 0)


class _Terms:
    """How entries are to be claimed."""

    def __init__(self, call: Call, min_idle: bytes) -> None:
        self._call = call
        self.min_idle_ms = integer(
            min_idle, f"ERR Invalid min-idle-time argument for {call.command.name.upper()}"
        )
        self.time_ms = call.now_ms
        self.retry_count = -1
        self.last_id = 0
        self.forced = False
        self.just_id = False

    def read_claim_options(self, options: list[bytes]) -> None:
        now_ms, at = self._call.now_ms, 0
        while at < len(options):
            option = options[at].upper()
            if option in (b"FORCE", b"JUSTID"):
                self.forced = self.forced or option == b"FORCE"
                self.just_id = self.just_id or option == b"JUSTID"
                at += 1
                continue
            if option not in (b"IDLE", b"TIME", b"RETRYCOUNT", b"LASTID") or at + 1 == len(options):
                raise CommandError(f"ERR Unrecognized XCLAIM option '{to_text(options[at])}'")
            complaint = f"ERR Invalid {option.decode()} option argument for XCLAIM"
            if option == b"LASTID":
                self.last_id = exact_id(options[at + 1])
            elif option == b"RETRYCOUNT":
                self.retry_count = integer(options[at + 1], complaint)
            else:
                number = integer(options[at + 1], complaint)
                time_ms = now_ms - number if option == b"IDLE" else number
                self.time_ms = time_ms if 0 <= time_ms <= now_ms else now_ms
            at += 2

    def claim(self, edit: GroupEdit, entry_id: int, fields: list[bytes]) -> Reply:
        """Take an entry for the edit's consumer and return it, or return None if the terms forbid."""
        delivery = edit.group.pending.get(entry_id)
        if not (self.forced if delivery is None else _idle_ms(self._call, delivery) >= self.min_idle_ms):
            return None
        count = (1 if delivery is None else delivery.count) + (0 if self.just_id else 1)
        edit.assign(entry_id, self.time_ms, self.retry_count if self.retry_count >= 0 else capped(count))
        return format_id(entry_id) if self.just_id else [format_id(entry_id), fields]


@command("XCLAIM", arity=-6, keys=key_at(1, RW | UPDATE), flags=WRITE | FAST, group="stream", tips=VARIES)
def xclaim(call: Call, args: list[bytes]) -> Reply:
    """Give named pending entries to another consumer."""
    stream, group = find_group(call, args[1], args[2])
    terms = _Terms(call, args[4])
    entry_ids = []
    for text in args[5:]:
        if (entry_id := try_id(text)) < 0:
            break
        entry_ids.append(entry_id)
    terms.read_claim_options(args[5 + len(entry_ids) :])
    edit = GroupEdit(call, args[1], stream, group, args[3])
    group.last_id = max(group.last_id, terms.last_id)
    replies = []
    for entry_id in entry_ids:
        fields = stream.get(entry_id)
        if fields is None:
            edit.drop(entry_id)
        elif (claimed := terms.claim(edit, entry_id, fields)) is not None:
            replies.append(claimed)
    edit.finish()
    return replies


@command("XAUTOCLAIM", arity=-6, keys=key_at(1, RW | DELETE), flags=WRITE | FAST, group="stream", tips=VARIES)
def xautoclaim(call: Call, args: list[bytes]) -> Reply:
    """Give a consumer pending entries that have been idle too long, scanning on from an ID."""
    terms = _Terms(call, args[4])
    cursor = range_start(args[5])
    count = _read_scan_options(args[6:], terms)
    stream, group = find_group(call, args[1], args[2])
    edit = GroupEdit(call, args[1], stream, group, args[3])
    claimed: list[Reply] = []
    deleted: list[Reply] = []
    for _ in range(count * _LOOKS_PER_CLAIM):
        entry_id = _first_pending(group, cursor)
        if not entry_id or len(claimed) + len(deleted) == count:
            break
        cursor = entry_id + 1
        fields = stream.get(entry_id)
        if fields is None:
            edit.drop(entry_id)
            deleted.append(format_id(entry_id))
        elif (reply := terms.claim(edit, entry_id, fields)) is not None:
            claimed.append(reply)
    edit.finish()
    return [format_id(_first_pending(group, cursor)), claimed, deleted]


def _read_scan_options(options: list[bytes], terms: _Terms) -> int:
    """Returns XAUTOCLAIM's COUNT."""
    count = _DEFAULT_CLAIMS
    for option, values in read_options(options, {b"COUNT": 1, b"JUSTID": 0}):
        if option == b"JUSTID":
            terms.just_id = True
        else:
            count = integer_between(values[0], 1, _MAX_CLAIMS, "ERR COUNT must be > 0")
    return count


def _first_pending(group: ConsumerGroup, low: int) -> int:
    """The lowest pending ID from `low` on, or 0, which no entry has."""
    return next(iter(group.pending_ids.irange(low)), 0)
