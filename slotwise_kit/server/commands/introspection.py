"""INFO, and COMMAND: the command table, as clients read it to find keys and to route requests."""

from collections.abc import Callable, Iterable

from slotwise_kit.acl.selector import CATEGORIES
from slotwise_kit.resp.glob import Glob
from slotwise_kit.resp.replies import CommandError, Members, Reply, Status, Verbatim, fields
from slotwise_kit.resp.words import to_text
from slotwise_kit.server.arguments import SYNTAX_ERROR
from slotwise_kit.server.client import BaseClient
from slotwise_kit.server.command import FLAG_NAMES, NO_MANDATORY_KEYS, Command, with_subcommands
from slotwise_kit.server.commands.table import Call, Handler, command
from slotwise_kit.server.declarations import ANY_STATE, FROM_EACH_SHARD, UNORDERED
from slotwise_kit.server.info import report
from slotwise_kit.server.key_specs import KEY_FLAG_NAMES, NOT_KEY, KeySpec
from slotwise_kit.server.server import Server


def _subcommand(name: str, arity: int, usage: str = "", tips: str = "") -> Callable[[Handler], Handler]:
    return command(
        f"COMMAND {name}",
        arity=arity,
        flags=ANY_STATE,
        group="server",
        categories="connection",
        usage=usage,
        tips=tips,
    )


@command("INFO", arity=-1, flags=ANY_STATE, group="server", categories="dangerous", tips=FROM_EACH_SHARD)
def info(call: Call, args: list[bytes]) -> Reply:
    """Report the server's state and counters, by section."""
    return Verbatim(report(call.server, {to_text(word).lower() for word in args[1:]} or {"default"}))


@command("COMMAND", arity=-1, flags=ANY_STATE, group="server", categories="connection", tips=UNORDERED)
@_subcommand("INFO", -2, "[<command> ...]", UNORDERED)
def command_info(call: Call, args: list[bytes]) -> Reply:
    """Give the arity, flags and key positions of commands."""
    return [None if each is None else _describe(each) for each in _named_or_all(call.server, args[2:])]


@_subcommand("COUNT", 2)
def command_count(call: Call, args: list[bytes]) -> Reply:
    """Count the commands."""
    return len(call.server.offered_commands)


@_subcommand("DOCS", -2, "[<command> ...]", UNORDERED)
def command_docs(call: Call, args: list[bytes]) -> Reply:
    """Give the summary and group of commands."""
    return _documents(each for each in _named_or_all(call.server, args[2:]) if each is not None)


@_subcommand("LIST", -2, "[FILTERBY (MODULE <name> | ACLCAT <category> | PATTERN <pattern>)]", UNORDERED)
def command_list(call: Call, args: list[bytes]) -> Reply:
    """Name the commands and subcommands."""
    commands = with_subcommands(call.server.offered_commands.values())
    if len(args) == 2:
        return [each.name for each in commands]
    how = (args[2].lower(), args[3].lower()) if len(args) == 5 else None
    if how == (b"filterby", b"aclcat"):
        return [each.name for each in commands if to_text(args[4]).lower() in each.categories]
    if how == (b"filterby", b"pattern"):
        glob = Glob(args[4], ignore_case=True)
        return [each.name for each in commands if glob.matches(each.name.encode())]
    if how == (b"filterby", b"module"):
        return []
    raise CommandError(SYNTAX_ERROR)


@_subcommand("GETKEYS", -3, "<command> [<arg> ...]")
def command_getkeys(call: Call, args: list[bytes]) -> Reply:
    """Pick out the keys of a request."""
    return [key for key, _ in _keys_of(call.server, args[2:])]


@_subcommand("GETKEYSANDFLAGS", -3, "<command> [<arg> ...]")
def command_getkeysandflags(call: Call, args: list[bytes]) -> Reply:
    """Pick out the keys of a request, with what it does to each."""
    return [
        [key, _statuses(_names(access, KEY_FLAG_NAMES))] for key, access in _keys_of(call.server, args[2:])
    ]


def _named_or_all(server: Server[BaseClient], names: list[bytes]) -> list[Command | None]:
    return [server.command_named(name) for name in names] if names else list(server.offered_commands.values())


def _keys_of(server: Server[BaseClient], request: list[bytes]) -> list[tuple[bytes, int]]:
    found = server.lookup(request)
    if found is None:
        raise CommandError("ERR Invalid command specified")
    if all(spec.access & NOT_KEY for spec in found.keys):
        raise CommandError("ERR The command has no key arguments")
    if not found.accepts(len(request)):
        raise CommandError("ERR Invalid number of arguments specified for command")
    keys = found.key_accesses(request)
    if not keys and not found.flags & NO_MANDATORY_KEYS:
        raise CommandError("ERR Invalid arguments specified for command")
    return keys


def _describe(entry: Command) -> Reply:
    first, last, step, is_complete = _key_range(entry)
    flags = _names(entry.flags, FLAG_NAMES)
    subcommands = [_describe(each) for each in entry.subcommands.values()]
    return [
        entry.name,
        entry.arity,
        _statuses(flags if is_complete else [*flags, "movablekeys"]),
        first,
        last,
        step,
        _statuses(f"@{name}" for name in CATEGORIES if name in entry.categories),
        Members(entry.tips.split()),
        Members([_describe_spec(spec, entry.default_access()) for spec in entry.keys]),
        subcommands or Members([]),
    ]


def _key_range(entry: Command) -> tuple[int, int, int, bool]:
    """The first key, the last and the step, for older clients; and whether those cover every key."""
    first = last = step = 0
    is_complete = True
    for spec in entry.keys:
        is_fixed = spec.start > 0 and not spec.keyword and not spec.counted
        if is_fixed and not first:
            first, step = spec.start, spec.step
        elif not (is_fixed and step == spec.step == 1 and spec.start == last + 1):
            is_complete = False
            continue
        last = spec.last if spec.last < 0 else spec.start + spec.last
        is_complete = is_complete and spec.finder is None
    return first, last, step, is_complete


def _describe_spec(spec: KeySpec, default_access: int) -> Reply:
    if spec.keyword:
        search = _step("keyword", {"keyword": spec.keyword, "startfrom": spec.start})
    else:
        search = _step("index", {"index": spec.start}) if spec.start else _step("unknown", {})
    if spec.counted:
        keys = _step("keynum", {"keynumidx": 0, "firstkey": 1, "keystep": spec.step})
    elif spec.start:
        keys = _step("range", {"lastkey": spec.last, "keystep": spec.step, "limit": spec.share})
    else:
        keys = _step("unknown", {})
    flags = _statuses(_names(spec.access or default_access, KEY_FLAG_NAMES))
    return fields({"flags": flags, "begin_search": search, "find_keys": keys})


def _step(kind: str, details: dict[str, Reply]) -> Reply:
    return fields({"type": kind, "spec": fields(details)})


def _documents(commands: Iterable[Command]) -> Reply:
    return fields({each.name: _document(each) for each in commands})


def _document(entry: Command) -> Reply:
    document: dict[str, Reply] = {"summary": entry.summary, "group": entry.group}
    if entry.subcommands:
        document["subcommands"] = _documents(entry.subcommands.values())
    return fields(document)


def _names(flags: int, names: Iterable[str]) -> list[str]:
    return [name for bit, name in enumerate(names) if flags >> bit & 1]


def _statuses(words: Iterable[str]) -> Members:
    return Members([Status(word) for word in words])
