"""SORT and SORT_RO."""

from typing import Final, TypeAlias

from node.commands.arguments import double
from node.commands.collection_parts import READ, store_result
from node.commands.options import read_options, stored_key
from node.core.call import Call
from node.dispatch.table import command
from node.store.hashes import HashValue
from node.store.lists import ListValue
from node.store.sets import SetValue
from node.store.sorted_sets import SortedSetValue
from node.store.strings import StringBuffer, as_bytes
from node.store.value import WrongTypeError
from slotwise_kit.resp.replies import CommandError, Reply
from slotwise_kit.server.access import request_for
from slotwise_kit.server.arguments import integer
from slotwise_kit.server.command import DENY_OOM, READ_ONLY, WRITE
from slotwise_kit.server.key_specs import found_keys, key_at

Sortable: TypeAlias = ListValue | SetValue | SortedSetValue

_CATEGORIES: Final = "set sortedset list dangerous"
# Options, each with the number of values that follow it.
_OPTIONS: Final = {b"ASC": 0, b"DESC": 0, b"ALPHA": 0, b"LIMIT": 2, b"BY": 1, b"GET": 1}
_STORING_OPTIONS: Final = {**_OPTIONS, b"STORE": 1}
# BY and GET read further keys, whose names depend on the data.
_SOURCES: Final = key_at(1, READ) + found_keys(lambda _: [], READ)


@command("SORT_RO", arity=-2, keys=_SOURCES, flags=READ_ONLY, group="generic", categories=_CATEGORIES)
@command(
    "SORT",
    arity=-2,
    keys=_SOURCES + stored_key(2, _STORING_OPTIONS),
    flags=WRITE | DENY_OOM,
    group="generic",
    categories=_CATEGORIES,
)
def sort(call: Call, args: list[bytes]) -> Reply:
    """Sort the elements of a list, set or sorted set, by themselves or by other keys."""
    options = _Options(call, args)
    value = call.db.lookup_read(args[1])
    if value is not None and not isinstance(value, (ListValue, SetValue, SortedSetValue)):
        raise WrongTypeError
    elements = [] if value is None else _select(call, value, options)
    results = [_look_up(call, pattern, element) for element in elements for pattern in options.gets or [b"#"]]
    if options.target is None:
        return results
    stored = ListValue()
    stored.extend([result or b"" for result in results])
    store_result(call, options.target, stored, b"sortstore")
    return len(results)


class _Options:
    def __init__(self, call: Call, args: list[bytes]) -> None:
        self.descending = False
        self.alphabetic = False
        self.keeps_order = False
        self.offset = 0
        self.limit = -1
        self.by = b"#"
        self.gets: list[bytes] = []
        self.target: bytes | None = None
        offered = _OPTIONS if call.command.flags & READ_ONLY else _STORING_OPTIONS
        for option, values in read_options(args[2:], offered):
            if option == b"GET" or (option == b"BY" and b"*" in values[0]):
                _check_may_read_other_keys(call, args, option.decode())
            self._apply(option, values)

    def _apply(self, option: bytes, values: list[bytes]) -> None:
        match option:
            case b"ASC" | b"DESC":
                self.descending = option == b"DESC"
            case b"ALPHA":
                self.alphabetic = True
            case b"LIMIT":
                self.offset, self.limit = max(integer(values[0]), 0), integer(values[1])
            case b"BY":
                self.by = values[0]
                self.keeps_order |= b"*" not in self.by
            case b"GET":
                self.gets.append(values[0])
            case b"STORE":
                self.target = values[0]


def _check_may_read_other_keys(call: Call, args: list[bytes], option: str) -> None:
    """A pattern names keys that neither routing nor the ACL check has seen."""
    if call.node.config.cluster_enabled:
        raise CommandError(f"ERR {option} option of SORT denied in Cluster mode.")
    request = request_for(call.command, args)
    if not call.client.trusted and not call.client.user.may_read_any_key(request):
        raise CommandError(f"ERR {option} option of SORT denied due to insufficient ACL permissions.")


def _select(call: Call, value: Sortable, options: _Options) -> list[bytes]:
    """The elements within LIMIT, in their final order."""
    length = len(value)
    start = min(options.offset, length)
    stop = length if options.limit < 0 else min(start + options.limit, length)
    if not options.keeps_order:
        return _sorted(call, value, options)[start:stop]
    if isinstance(value, SetValue):
        members = value.members()
        # A set's own order differs from node to node, which must not show in what is written.
        if options.target is not None or call.client.is_script:
            members.sort(reverse=options.descending)
        return members[start:stop]
    if options.descending:
        return _slice(value, length - stop, length - start)[::-1]
    return _slice(value, start, stop)


def _slice(value: ListValue | SortedSetValue, start: int, stop: int) -> list[bytes]:
    return value.slice(start, stop) if isinstance(value, ListValue) else value.slice(start, stop)[0]


def _sorted(call: Call, value: Sortable, options: _Options) -> list[bytes]:
    def text_weight(element: bytes) -> tuple[bool, bytes]:
        weight = _look_up(call, options.by, element)
        return weight is not None, weight or b""

    def number_weight(element: bytes) -> float:
        weight = _look_up(call, options.by, element)
        return (
            double(weight.lstrip(), "ERR One or more scores can't be converted into double")
            if weight
            else 0.0
        )

    elements = list(value) if isinstance(value, ListValue) else value.members()
    # Equal weights leave elements in the order of their bytes, except in a list that is sorted as text.
    if not (options.alphabetic and isinstance(value, ListValue)):
        elements.sort(reverse=options.descending)
    elements.sort(key=text_weight if options.alphabetic else number_weight, reverse=options.descending)
    return elements


def _look_up(call: Call, pattern: bytes, element: bytes) -> bytes | None:
    """`#` gives the element itself. Else the element replaces `*` in a key's name; `->` names a field."""
    if pattern == b"#":
        return element
    prefix, star, rest = pattern.partition(b"*")
    if not star:
        return None
    suffix, _, field = rest.partition(b"->")
    value = call.db.lookup_read(prefix + element + (suffix if field else rest))
    if field:
        return value.get(field) if isinstance(value, HashValue) else None
    return as_bytes(value) if isinstance(value, (bytes, StringBuffer)) else None
