"""The commands that change what a sentinel watches, how, and which node is primary; and SHUTDOWN."""

import dataclasses
from typing import Final

from sentinel.commands.client import Client
from sentinel.commands.queries import group_named
from sentinel.commands.table import Deferred, command
from sentinel.config import values
from sentinel.config.state import BAD_GROUP_NAME
from sentinel.config.values import GROUP_SETTINGS, LIVE_SETTINGS
from sentinel.core import failover
from sentinel.core.address import is_ip, is_word
from sentinel.core.group import Mode
from sentinel.core.settings import GroupSettings, Timing
from sentinel.shell.clock import now_ms
from sentinel.shell.service import CRASH_POINTS
from slotwise_kit.addresses import MAX_PORT, Address
from slotwise_kit.config.syntax import ConfigError
from slotwise_kit.process.log import log
from slotwise_kit.resp.glob import glob_match
from slotwise_kit.resp.numbers import parse_int
from slotwise_kit.resp.replies import NO_REPLY, OK, CommandError, Reply, fields
from slotwise_kit.resp.words import to_bytes
from slotwise_kit.server.arguments import SYNTAX_ERROR

_BAD_HOST: Final = "ERR Invalid IP address or hostname specified"
_SAVE_FAILED: Final = "ERR Failed to save config file. Check server logs."
_FAILOVER_MODES: Final = {"": Mode.PLANNED, "coordinated": Mode.COORDINATED, "force": Mode.FORCED}
_PERIODS: Final = {
    field.name.removesuffix("_ms").replace("_", "-"): field.name for field in dataclasses.fields(Timing)
}


def _save(client: Client) -> Reply:
    if not client.service.save():
        raise CommandError(_SAVE_FAILED)
    return OK


@command("SENTINEL FLUSHCONFIG", 2)
def flush_config(client: Client, args: list[str]) -> Reply:
    """Save the state now."""
    return _save(client)


@command("SENTINEL MONITOR", 6, usage="<name> <host> <port> <quorum>")
def monitor(client: Client, args: list[str]) -> "Reply | Deferred":
    """Start watching a primary."""
    name, host = args[:2]
    port, quorum = (parse_int(to_bytes(word)) for word in args[2:])
    if quorum is None or port is None:
        raise CommandError("ERR Invalid quorum" if quorum is None else "ERR Invalid port")
    if quorum < 1:
        raise CommandError("ERR Quorum must be 1 or greater.")
    if not 0 < port <= MAX_PORT:
        raise CommandError("ERR Invalid port number.")
    if not is_word(name):
        raise CommandError(f"ERR {BAD_GROUP_NAME}")
    if not is_word(host) or not (is_ip(host) or client.machine.context.settings.resolve_hostnames):
        raise CommandError(_BAD_HOST)

    def add() -> Reply:
        if name in client.machine.groups:
            raise CommandError("ERR Duplicate master name.")
        group = client.machine.monitor(name, Address(host, port), min(quorum, values.MAX_NUMBER))
        group.tell("warning", "+monitor", detail=f"quorum {quorum}")
        return _save(client)

    async def resolve_and_add() -> Reply:
        if not await client.service.links.resolve(host):
            raise CommandError(_BAD_HOST)
        client.machine.set_time(now_ms())
        return add()

    return add() if is_ip(host) else resolve_and_add


@command("SENTINEL REMOVE", 3, usage="<name>")
def remove(client: Client, args: list[str]) -> Reply:
    """Stop watching a primary."""
    client.machine.remove(group_named(client, args[0]))
    return _save(client)


@command("SENTINEL RESET", 3, usage="<pattern>")
def reset(client: Client, args: list[str]) -> Reply:
    """Forget the replicas and sentinels of the matching primaries, and discover them afresh."""
    groups = client.machine.groups.values()
    matching = [group for group in groups if glob_match(to_bytes(args[0]), to_bytes(group.name))]
    for group in matching:
        group.forget_members()
        group.tell("warning", "+reset-master")
    return len(matching)


@command("SENTINEL FAILOVER", -3, usage="<name> [COORDINATED | FORCE]")
def fail_over(client: Client, args: list[str]) -> Reply:
    """Promote a replica. A primary that is up hands over without losing a write, unless FORCE is given."""
    group = group_named(client, args[0])
    mode = _FAILOVER_MODES.get(" ".join(args[1:]).lower())
    if mode is None:
        raise CommandError(SYNTAX_ERROR)
    if refusal := failover.request(group, mode):
        raise CommandError(refusal)
    return OK


@command("SENTINEL SET", -5, usage="<name> <option> <value> [<option> <value> ...]")
def set_options(client: Client, args: list[str]) -> Reply:
    """Change how a primary is watched. Nothing changes unless every option is valid."""
    group = group_named(client, args[0])
    old = group.settings
    draft = dataclasses.replace(old, renamed_commands=dict(old.renamed_commands))
    changes, rest = [], args[1:]
    while rest:
        count = 3 if rest[0].lower() == "rename-command" else 2
        change, rest = rest[:count], rest[count:]
        _apply_option(client, draft, change, is_complete=len(change) == count)
        changes.append("auth-pass ******" if change[0].lower() == "auth-pass" else " ".join(change))
    if (draft.auth_user, draft.auth_pass) != (old.auth_user, old.auth_pass):
        for node in group.nodes:
            node.disconnect()
    vars(old).update(vars(draft))  # In place, since the group's nodes share the object.
    for text in changes:
        group.tell("warning", "+set", detail=text)
    return _save(client)


def _apply_option(client: Client, draft: GroupSettings, change: list[str], is_complete: bool) -> None:
    option = change[0].lower()
    if not is_complete or option not in (*GROUP_SETTINGS, "rename-command"):
        raise CommandError(f"ERR Unknown option or number of arguments for SENTINEL SET '{change[0]}'")
    invalid = CommandError(f"ERR Invalid argument '{change[1]}' for SENTINEL SET '{change[0]}'")
    if option == "rename-command":
        _, usual, renamed = change
        if not usual or not renamed:
            raise invalid
        draft.renamed_commands[usual.upper()] = renamed
        if usual.upper() == renamed.upper():
            del draft.renamed_commands[usual.upper()]
        return
    is_script = option.endswith("-script")
    if is_script and client.machine.context.settings.deny_scripts_reconfig:
        raise CommandError(
            "ERR Reconfiguration of scripts path is denied for security reasons. Check the "
            "deny-scripts-reconfig configuration directive in your Sentinel configuration"
        )
    try:
        setattr(draft, GROUP_SETTINGS[option].attribute, GROUP_SETTINGS[option].parse(change[1]))
    except ConfigError as error:
        raise (CommandError(f"ERR {error}") if is_script else invalid) from None


@command("SENTINEL CONFIG", -4, usage="GET <pattern> ... | SET <option> <value> ...")
def config(client: Client, args: list[str]) -> Reply:
    """Read or change the settings of the sentinel as a whole."""
    if args[0].lower() == "get":
        return _get_config(client, args[1:])
    if args[0].lower() == "set" and len(args) > 2:
        return _set_config(client, args[1:])
    raise CommandError(
        "ERR Only SENTINEL CONFIG GET <param> [<param> <param> ...]/ SET <param> <value> "
        "[<param> <value> ...] are supported."
    )


def _get_config(client: Client, patterns: list[str]) -> Reply:
    settings = client.machine.context.settings
    current = {name: getattr(settings, setting.attribute) for name, setting in LIVE_SETTINGS.items()}
    current["loglevel"] = client.service.options.loglevel
    names = [
        name for pattern in patterns for name in current if glob_match(to_bytes(pattern), name.encode(), True)
    ]
    return fields({name: values.show(current[name]) for name in names})


def _set_config(client: Client, words: list[str]) -> Reply:
    parsers = {name: setting.parse for name, setting in LIVE_SETTINGS.items()} | {
        "loglevel": client.service.options.by_name["loglevel"].parse_word
    }
    changes = {}
    for index in range(0, len(words), 2):
        given, name = words[index], words[index].lower()
        if name not in parsers or name in changes:
            problem = "Duplicate" if name in changes else "Invalid"
            raise CommandError(f"ERR {problem} argument '{given}' to SENTINEL CONFIG SET")
        if index + 1 == len(words):
            raise CommandError(f"ERR Missing argument '{given}' value")
        try:
            changes[name] = parsers[name](words[index + 1])
        except ConfigError:
            raise CommandError(
                f"ERR Invalid value '{words[index + 1]}' to SENTINEL CONFIG SET '{given}'"
            ) from None
    if "loglevel" in changes:
        client.service.options.change([("loglevel", changes.pop("loglevel"))])
    for name, value in changes.items():
        setattr(client.machine.context.settings, LIVE_SETTINGS[name].attribute, value)
    if "sentinel-user" in changes or "sentinel-pass" in changes:
        client.machine.peer_probes.disconnect()
    return _save(client)


@command("SENTINEL DEBUG", -2, usage="[<period> <milliseconds> ...]")
def debug(client: Client, args: list[str]) -> Reply:
    """List the sentinel's periods, or change them until it restarts."""
    timing = client.machine.context.timing
    if not args:
        return fields({name.upper(): str(getattr(timing, attribute)) for name, attribute in _PERIODS.items()})
    changes = {}
    for index in range(0, len(args), 2):
        name = args[index]
        if name.lower() not in _PERIODS or index + 1 == len(args):
            raise CommandError(f"ERR Unknown option or number of arguments for SENTINEL DEBUG '{name}'")
        try:
            changes[_PERIODS[name.lower()]] = values.number(1)(args[index + 1])
        except ConfigError:
            raise CommandError(
                f"ERR Invalid argument '{args[index + 1]}' for SENTINEL DEBUG '{name}'"
            ) from None
    vars(timing).update(changes)
    return OK


@command("SENTINEL SIMULATE-FAILURE", -3, usage="(CRASH-AFTER-ELECTION | CRASH-AFTER-PROMOTION | HELP) ...")
def simulate_failure(client: Client, args: list[str]) -> Reply:
    """Have the sentinel exit in the middle of its next failover."""
    points = {word.lower() for word in args}
    if "help" in points:
        return list(CRASH_POINTS)
    if not points <= CRASH_POINTS.keys():
        raise CommandError("ERR Unknown failure simulation specified")
    client.service.crash_points = points
    return OK


@command("SHUTDOWN", -1)
def shutdown(client: Client, args: list[str]) -> Reply:
    """End the process."""
    if any(word.lower() not in ("nosave", "save", "now", "force") for word in args):
        raise CommandError(SYNTAX_ERROR)
    log.warning("User requested shutdown...")
    client.service.stop()
    return NO_REPLY
