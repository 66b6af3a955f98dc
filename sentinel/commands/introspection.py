"""INFO, ROLE and COMMAND."""

import os
import platform
import resource
import time
from collections.abc import Callable
from typing import Final

from sentinel.commands.client import Client, Clients
from sentinel.commands.table import COMMANDS, CONNECTION, Command, all_commands, command, container
from sentinel.shell.clock import now_ms
from sentinel.shell.service import CRASH_POINTS
from slotwise_kit.resp.info import format_info
from slotwise_kit.resp.replies import Members, Reply, Status, Verbatim, fields
from slotwise_kit.version import REDIS_VERSION, VERSION

Section = dict[str, object]


def _server(clients: Clients) -> Section:
    service = clients.service
    uptime_s = (now_ms() - service.started_ms) // 1000
    return {
        "redis_version": REDIS_VERSION,
        "slotwise_version": VERSION,
        "redis_mode": "sentinel",
        "os": f"{platform.system()} {platform.release()} {platform.machine()}",
        "process_id": os.getpid(),
        "run_id": service.machine.context.my_id,
        "tcp_port": service.machine.context.settings.port,
        "published_address": service.options.published_address,
        "server_time_usec": time.time_ns() // 1000,
        "uptime_in_seconds": uptime_s,
        "uptime_in_days": uptime_s // 86400,
        "config_file": service.store.config_path,
    }


def _clients(clients: Clients) -> Section:
    return {"connected_clients": len(clients.by_id), "maxclients": clients.service.options.maxclients}


def _stats(clients: Clients) -> Section:
    counted = (
        "total_connections_received",
        "total_commands_processed",
        "rejected_connections",
        "total_error_replies",
    )
    hub, subscribers = clients.hub, clients.subscribers
    return {
        **{name: clients.service.stats[name] for name in counted},
        "total_net_input_bytes": hub.received_bytes,
        "total_net_output_bytes": hub.sent_bytes,
        "pubsub_channels": len({name for other in subscribers for name in other.channels}),
        "pubsub_patterns": len({name for other in subscribers for name in other.patterns}),
    }


def _cpu(clients: Clients) -> Section:
    section: Section = {}
    for suffix, who in (("", resource.RUSAGE_SELF), ("_children", resource.RUSAGE_CHILDREN)):
        usage = resource.getrusage(who)
        section[f"used_cpu_sys{suffix}"] = f"{usage.ru_stime:.6f}"
        section[f"used_cpu_user{suffix}"] = f"{usage.ru_utime:.6f}"
    return section


def _sentinel(clients: Clients) -> Section:
    service, context = clients.service, clients.service.machine.context
    tilt_since_ms = context.tilt_since_ms
    crash_bits = sum(1 << bit for bit, name in enumerate(CRASH_POINTS) if name in service.crash_points)
    section: Section = {
        "sentinel_masters": len(clients.service.machine.groups),
        "sentinel_tilt": tilt_since_ms is not None,
        "sentinel_tilt_since_seconds": -1 if tilt_since_ms is None else (now_ms() - tilt_since_ms) // 1000,
        "sentinel_running_scripts": sum(job.pid != 0 for job in service.scripts.jobs),
        "sentinel_scripts_queue_length": len(service.scripts.jobs),
        "sentinel_simulate_failure_flags": crash_bits,
        "sentinel_state_file": service.store.path,
        "sentinel_state_save_status": "ok" if service.is_saved else "err",
    }
    for index, group in enumerate(clients.service.machine.groups.values()):
        status = "ok" if group.primary.sdown_since_ms is None else "sdown"
        if group.odown_since_ms is not None:
            status = "odown"
        section[f"master{index}"] = (
            f"name={group.name},status={status},address={context.announced(group.primary.address)},"
            f"slaves={len(group.replicas)},sentinels={len(group.peers) + 1}"
        )
    return section


_SECTIONS: Final[dict[str, Callable[[Clients], Section]]] = {
    "Server": _server,
    "Clients": _clients,
    "Stats": _stats,
    "CPU": _cpu,
    "Sentinel": _sentinel,
}


def all_fields(clients: Clients) -> Section:
    return {name: value for build in _SECTIONS.values() for name, value in build(clients).items()}


@command("info", -1, ("slow", "dangerous"))
def info(client: Client, args: list[str]) -> Reply:
    """Describe the process and what it watches."""
    asked = {word.lower() for word in args}
    wants_all = not asked or not asked.isdisjoint(("all", "default", "everything"))
    chosen = [(title, build) for title, build in _SECTIONS.items() if wants_all or title.lower() in asked]
    return Verbatim(
        "\r\n".join(f"# {title}\r\n{format_info(build(client.clients))}" for title, build in chosen)
    )


@command("role", 1, ("admin", "fast", "dangerous"))
def role(client: Client, args: list[str]) -> Reply:
    """Say that this is a sentinel, and name what it watches."""
    return ["sentinel", list(client.machine.groups)]


container("command", "Describe the commands.")


def _entry(entry: Command) -> Reply:
    flags: list[str] = [flag for flag in ("admin", "pubsub", "fast") if flag in entry.categories]
    flags += ["no_auth"] if entry.is_open_to_strangers else []
    categories = Members([Status(f"@{name}") for name in entry.categories])
    no_keys, none = [0, 0, 0], Members([])
    subcommands = [_entry(child) for child in entry.subcommands.values()]
    return [
        entry.name,
        entry.arity,
        Members([*map(Status, flags)]),
        *no_keys,
        categories,
        none,
        none,
        subcommands,
    ]


def _documentation(entry: Command) -> Reply:
    facts: dict[str, Reply] = {"summary": entry.summary, "group": "sentinel"}
    if entry.subcommands:
        facts["subcommands"] = fields(
            {child.name: _documentation(child) for child in entry.subcommands.values()}
        )
    return fields(facts)


@command("command", -1, CONNECTION)
def command_(client: Client, args: list[str]) -> Reply:
    """Describe the commands."""
    return [_entry(entry) for entry in COMMANDS.values()]


@command("command|info", -2, CONNECTION, "[<command> ...]")
def command_info(client: Client, args: list[str]) -> Reply:
    """Give the arity, flags and categories of commands."""
    known = all_commands()
    return [_entry(known[name.lower()]) if name.lower() in known else None for name in args or COMMANDS]


@command("command|docs", -2, CONNECTION, "[<command> ...]")
def command_docs(client: Client, args: list[str]) -> Reply:
    """Give the summaries of commands."""
    known = all_commands()
    names = [name.lower() for name in args or COMMANDS]
    return fields({name: _documentation(known[name]) for name in names if name in known})


@command("command|list", 2, CONNECTION)
def command_list(client: Client, args: list[str]) -> Reply:
    """List the names of commands and subcommands."""
    return list(all_commands())


@command("command|count", 2, CONNECTION)
def command_count(client: Client, args: list[str]) -> Reply:
    """Count the commands."""
    return len(COMMANDS)
