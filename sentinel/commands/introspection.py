"""INFO and ROLE."""

import os
import platform
import resource
import time
from collections.abc import Callable
from typing import Final

from sentinel.commands.client import Client, SentinelServer
from sentinel.commands.table import command
from sentinel.shell.clock import now_ms
from sentinel.shell.service import CRASH_POINTS
from slotwise_kit.resp.info import format_info
from slotwise_kit.resp.replies import Reply, Verbatim
from slotwise_kit.server.client import CHANNEL, PATTERN
from slotwise_kit.server.command import ADMIN, FAST
from slotwise_kit.version import REDIS_VERSION, VERSION

Section = dict[str, object]


def _server(server: SentinelServer) -> Section:
    service = server.service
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


def _clients(server: SentinelServer) -> Section:
    return {"connected_clients": len(server.clients), "maxclients": server.service.options.maxclients}


def _stats(server: SentinelServer) -> Section:
    stats, hub, listeners = server.stats, server.reactor.hub, server.pubsub.listeners
    return {
        "total_connections_received": stats.connections,
        "total_commands_processed": stats.commands,
        "rejected_connections": stats.rejected_connections,
        "total_error_replies": stats.errors,
        "total_net_input_bytes": hub.received_bytes,
        "total_net_output_bytes": hub.sent_bytes,
        "pubsub_channels": len(listeners[CHANNEL]),
        "pubsub_patterns": len(listeners[PATTERN]),
    }


def _cpu(server: SentinelServer) -> Section:
    section: Section = {}
    for suffix, who in (("", resource.RUSAGE_SELF), ("_children", resource.RUSAGE_CHILDREN)):
        usage = resource.getrusage(who)
        section[f"used_cpu_sys{suffix}"] = f"{usage.ru_stime:.6f}"
        section[f"used_cpu_user{suffix}"] = f"{usage.ru_utime:.6f}"
    return section


def _sentinel(server: SentinelServer) -> Section:
    service, context = server.service, server.service.machine.context
    tilt_since_ms = context.tilt_since_ms
    crash_bits = sum(1 << bit for bit, name in enumerate(CRASH_POINTS) if name in service.crash_points)
    section: Section = {
        "sentinel_masters": len(server.service.machine.groups),
        "sentinel_tilt": tilt_since_ms is not None,
        "sentinel_tilt_since_seconds": -1 if tilt_since_ms is None else (now_ms() - tilt_since_ms) // 1000,
        "sentinel_running_scripts": sum(job.pid != 0 for job in service.scripts.jobs),
        "sentinel_scripts_queue_length": len(service.scripts.jobs),
        "sentinel_simulate_failure_flags": crash_bits,
        "sentinel_state_file": service.store.path,
        "sentinel_state_save_status": "ok" if service.is_saved else "err",
    }
    for index, group in enumerate(server.service.machine.groups.values()):
        status = "ok" if group.primary.sdown_since_ms is None else "sdown"
        if group.odown_since_ms is not None:
            status = "odown"
        section[f"master{index}"] = (
            f"name={group.name},status={status},address={context.announced(group.primary.address)},"
            f"slaves={len(group.replicas)},sentinels={len(group.peers) + 1}"
        )
    return section


_SECTIONS: Final[dict[str, Callable[[SentinelServer], Section]]] = {
    "Server": _server,
    "Clients": _clients,
    "Stats": _stats,
    "CPU": _cpu,
    "Sentinel": _sentinel,
}


def all_fields(server: SentinelServer) -> Section:
    return {name: value for build in _SECTIONS.values() for name, value in build(server).items()}


@command("INFO", -1, flags=0, categories="dangerous")
def info(client: Client, args: list[str]) -> Reply:
    """Describe the process and what it watches."""
    asked = {word.lower() for word in args}
    wants_all = not asked or not asked.isdisjoint(("all", "default", "everything"))
    chosen = [(title, build) for title, build in _SECTIONS.items() if wants_all or title.lower() in asked]
    return Verbatim(
        "\r\n".join(f"# {title}\r\n{format_info(build(client.server))}" for title, build in chosen)
    )


@command("ROLE", 1, ADMIN | FAST)
def role(client: Client, args: list[str]) -> Reply:
    """Say that this is a sentinel, and name what it watches."""
    return ["sentinel", list(client.machine.groups)]
