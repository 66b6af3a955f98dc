"""INFO: the fields that every server has, and the joining of all sources into one report."""

import os
import platform
import resource
import struct
import sys
from collections.abc import Collection
from time import monotonic, time
from typing import Any, Final

from slotwise_kit.resp.info import format_info
from slotwise_kit.server.client import CHANNEL, PATTERN, SHARD
from slotwise_kit.server.server import Server
from slotwise_kit.version import REDIS_VERSION, VERSION

Fields = dict[str, object]

_ON_REQUEST_ONLY: Final = ("commandstats", "latencystats")


def add_common_info(server: Server[Any]) -> None:
    """Call this before adding a program's own sources, whose fields replace those of the same name."""
    server.add_info("server", lambda: _process(server))
    server.add_info("clients", lambda: _clients(server))
    server.add_info("stats", lambda: _stats(server))
    server.add_info("cpu", _cpu)


def section_fields(server: Server[Any], section: str) -> Fields:
    return {name: value for source in server.info_sources[section] for name, value in source().items()}


def report(server: Server[Any], wanted: Collection[str]) -> str:
    """The text of the named sections. `default`, `all` and `everything` name several."""
    shows_all = "all" in wanted or "everything" in wanted
    return "\r\n".join(
        f"# {'CPU' if name == 'cpu' else name.capitalize()}\r\n{format_info(section_fields(server, name))}"
        for name in server.info_sources
        if shows_all or name in wanted or ("default" in wanted and name not in _ON_REQUEST_ONLY)
    )


def _process(server: Server[Any]) -> Fields:
    settings, system = server.settings, os.uname()
    uptime_s = int(monotonic() - server.started_s)
    identity = server.hello_fields()
    return {
        "redis_version": identity.get("version", REDIS_VERSION),
        "slotwise_version": VERSION,
        "redis_mode": identity["mode"],
        "os": f"{system.sysname} {system.release} {system.machine}",
        "arch_bits": 8 * struct.calcsize("P"),
        "multiplexing_api": "epoll" if sys.platform == "linux" else "kqueue",
        "python_version": platform.python_version(),
        "process_id": os.getpid(),
        "tcp_port": settings.port or settings.tls_port,
        "server_time_usec": int(time() * 1e6),
        "uptime_in_seconds": uptime_s,
        "uptime_in_days": uptime_s // 86400,
        "executable": os.path.join(settings.start_folder, sys.argv[0]),
        "config_file": settings.file_path,
    }


def _clients(server: Server[Any]) -> Fields:
    return {"connected_clients": len(server.clients), "maxclients": server.settings.maxclients}


def _stats(server: Server[Any]) -> Fields:
    stats, hub, denied = server.stats, server.reactor.hub, server.access.log.totals
    return {
        "total_connections_received": stats.connections,
        "total_commands_processed": stats.commands,
        "total_net_input_bytes": hub.received_bytes,
        "total_net_output_bytes": hub.sent_bytes,
        "rejected_connections": stats.rejected_connections,
        "pubsub_channels": len(server.pubsub.listeners[CHANNEL]),
        "pubsub_patterns": len(server.pubsub.listeners[PATTERN]),
        "pubsubshard_channels": len(server.pubsub.listeners[SHARD]),
        "total_error_replies": stats.errors,
        "total_reads_processed": hub.reads,
        "total_writes_processed": hub.writes,
        "client_query_buffer_limit_disconnections": stats.query_buffer_disconnections,
        "client_output_buffer_limit_disconnections": stats.output_buffer_disconnections,
        "acl_access_denied_auth": denied["auth"],
        "acl_access_denied_cmd": denied["command"],
        "acl_access_denied_key": denied["key"],
        "acl_access_denied_channel": denied["channel"],
    }


def _cpu() -> Fields:
    own, children = resource.getrusage(resource.RUSAGE_SELF), resource.getrusage(resource.RUSAGE_CHILDREN)
    return {
        "used_cpu_sys": f"{own.ru_stime:.6f}",
        "used_cpu_user": f"{own.ru_utime:.6f}",
        "used_cpu_sys_children": f"{children.ru_stime:.6f}",
        "used_cpu_user_children": f"{children.ru_utime:.6f}",
    }
