"""INFO: the sections that describe the node as a whole, and the report that joins all sections."""

import os
import platform
import resource
import struct
import sys
from collections import deque
from collections.abc import Callable, Collection, Iterable, Mapping
from time import monotonic, time
from typing import Final

from node.core.node import Node
from slotwise_kit.resp.info import format_info
from slotwise_kit.server.client import CHANNEL, PATTERN, SHARD
from slotwise_kit.server.command import Command
from slotwise_kit.version import VERSION

_SECTIONS: Final = (
    *("server", "clients", "memory", "persistence", "stats", "replication", "cpu", "modules"),
    *("commandstats", "errorstats", "latencystats", "cluster", "keyspace"),
)
_ON_REQUEST_ONLY: Final = ("commandstats", "latencystats")
_RATE_SAMPLES: Final = 16
_UNSAFE_IN_NAMES: Final = str.maketrans("#:\r\n", "____")

Fields = dict[str, object]


class Info:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._samples: deque[tuple[float, int, int, int]] = deque(maxlen=_RATE_SAMPLES)
        node.hooks.on_tick.append(self._sample)
        node.hooks.on_reset_stats.append(self._reset_statistics)
        sources: dict[str, Callable[[], Fields]] = {
            "server": self._server,
            "clients": self._clients,
            "stats": self._stats,
            "cpu": _cpu,
            "commandstats": self._command_stats,
            "errorstats": self._error_stats,
            "latencystats": self._latency_stats,
            "cluster": lambda: {"cluster_enabled": node.config.cluster_enabled},
            "keyspace": self._keyspace,
        }
        for section, source in sources.items():
            node.add_info(section, source)

    def report(self, wanted: Collection[str]) -> str:
        """The text of the named sections. `default`, `all` and `everything` name several."""
        shows_all = "all" in wanted or "everything" in wanted
        return "\r\n".join(
            self._section(name)
            for name in dict.fromkeys([*_SECTIONS, *self._node.info_sources])
            if shows_all or name in wanted or ("default" in wanted and name not in _ON_REQUEST_ONLY)
        )

    def _section(self, name: str) -> str:
        fields = gather(self._node.info_sources.get(name, ()))
        return f"# {'CPU' if name == 'cpu' else name.capitalize()}\r\n{format_info(fields)}"

    def _server(self) -> Fields:
        node, config = self._node, self._node.config
        system = os.uname()
        uptime_s = int(monotonic() - node.started_s)
        return {
            "redis_version": config.announce_redis_version,
            "slotwise_version": VERSION,
            "redis_mode": "cluster" if config.cluster_enabled else "standalone",
            "os": f"{system.sysname} {system.release} {system.machine}",
            "arch_bits": 8 * struct.calcsize("P"),
            "multiplexing_api": "epoll" if sys.platform == "linux" else "kqueue",
            "python_version": platform.python_version(),
            "process_id": os.getpid(),
            "run_id": node.run_id,
            "tcp_port": config.port or config.tls_port,
            "server_time_usec": int(time() * 1e6),
            "uptime_in_seconds": uptime_s,
            "uptime_in_days": uptime_s // 86400,
            "hz": config.hz,
            "configured_hz": config.hz,
            "executable": os.path.join(config.start_folder, sys.argv[0]),
            "config_file": config.file_path,
            "io_threads_active": 0,
        }

    def _clients(self) -> Fields:
        node = self._node
        blocks = [(each.call.db.index, each.block) for each in node.blocking.clients.values() if each.block]
        return {
            "connected_clients": sum(not client.is_replica for client in node.clients.values()),
            "maxclients": node.config.maxclients,
            "blocked_clients": len(blocks) + len(node.pauses.postponed),
            "clients_in_timeout_table": sum(block.timeout_ms > 0 for _, block in blocks),
            "total_blocking_keys": sum(len(db.waiters) for db in node.keyspace.databases),
            "total_blocking_keys_on_nokey": len(
                {(index, key) for index, block in blocks if block.wakes_when_gone for key in block.keys}
            ),
        }

    def _stats(self) -> Fields:
        node = self._node
        stats, hub, keyspace, denied = node.stats, node.reactor.hub, node.keyspace, node.access.log.totals
        commands_per_s, input_bytes_per_s, output_bytes_per_s = self._rates()
        return {
            "total_connections_received": stats.connections,
            "total_commands_processed": stats.commands,
            "instantaneous_ops_per_sec": round(commands_per_s),
            "total_net_input_bytes": hub.received_bytes,
            "total_net_output_bytes": hub.sent_bytes,
            "instantaneous_input_kbps": f"{input_bytes_per_s / 1024:.2f}",
            "instantaneous_output_kbps": f"{output_bytes_per_s / 1024:.2f}",
            "rejected_connections": stats.rejected_connections,
            "expired_keys": keyspace.expired_keys,
            "keyspace_hits": keyspace.hits,
            "keyspace_misses": keyspace.misses,
            "pubsub_channels": len(node.pubsub.listeners[CHANNEL]),
            "pubsub_patterns": len(node.pubsub.listeners[PATTERN]),
            "pubsubshard_channels": len(node.pubsub.listeners[SHARD]),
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

    def _command_stats(self) -> Fields:
        return {
            f"cmdstat_{each.name}": (
                f"calls={each.calls},usec={each.total_us},"
                f"usec_per_call={each.total_us / (each.calls or 1):.2f},"
                f"rejected_calls={each.rejected_calls},failed_calls={each.failed_calls}"
            )
            for each in self._node.all_commands()
            if each.calls or each.rejected_calls or each.failed_calls
        }

    def _error_stats(self) -> Fields:
        counts = sorted(self._node.stats.errors_by_code.items())
        return {f"errorstat_{code.translate(_UNSAFE_IN_NAMES)}": f"count={count}" for code, count in counts}

    def _latency_stats(self) -> Fields:
        config = self._node.config
        percentiles = config.latency_tracking_info_percentiles if config.latency_tracking else ()
        return {
            f"latency_percentiles_usec_{command.name}": ",".join(
                f"p{percentile:g}={_duration_at(command, percentile):.3f}" for percentile in percentiles
            )
            for command in self._node.all_commands()
            if percentiles and command.calls and command.durations()
        }

    def _keyspace(self) -> Fields:
        return {
            f"db{db.index}": f"keys={count},expires={db.deadline_count()},avg_ttl={db.average_ttl_ms}"
            for db in self._node.keyspace.databases
            if (count := db.key_count())
        }

    def _sample(self) -> None:
        hub = self._node.reactor.hub
        self._samples.append((monotonic(), self._node.stats.commands, hub.received_bytes, hub.sent_bytes))

    def _rates(self) -> list[float]:
        """Commands, bytes in and bytes out a second, over the last few ticks."""
        if len(self._samples) < 2:
            return [0.0, 0.0, 0.0]
        seconds, *growth = (new - old for old, new in zip(self._samples[0], self._samples[-1], strict=True))
        return [amount / seconds for amount in growth]

    def _reset_statistics(self) -> None:
        node = self._node
        hub, keyspace = node.reactor.hub, node.keyspace
        node.stats.reset()
        hub.received_bytes = hub.sent_bytes = hub.reads = hub.writes = 0
        keyspace.hits = keyspace.misses = keyspace.expired_keys = keyspace.garbage.freed = 0
        self._samples.clear()
        for command in node.all_commands():
            command.reset_statistics()


def gather(sources: Iterable[Callable[[], Mapping[str, object]]]) -> Fields:
    return {name: value for source in sources for name, value in source().items()}


def _duration_at(command: Command, percentile: float) -> int:
    durations = command.durations()
    remaining = sum(count for _, count in durations) * percentile / 100
    for duration_us, count in durations:
        remaining -= count
        if remaining <= 0:
            return duration_us
    return durations[-1][0]


def _cpu() -> Fields:
    own, children = resource.getrusage(resource.RUSAGE_SELF), resource.getrusage(resource.RUSAGE_CHILDREN)
    return {
        "used_cpu_sys": f"{own.ru_stime:.6f}",
        "used_cpu_user": f"{own.ru_utime:.6f}",
        "used_cpu_sys_children": f"{children.ru_stime:.6f}",
        "used_cpu_user_children": f"{children.ru_utime:.6f}",
    }
