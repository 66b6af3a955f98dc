"""What a node adds to INFO about itself as a whole."""

from collections import deque
from collections.abc import Callable
from time import monotonic
from typing import Final

from node.core.node import Node
from slotwise_kit.server.command import Command
from slotwise_kit.server.info import Fields, add_common_info

_RATE_SAMPLES: Final = 16
_UNSAFE_IN_NAMES: Final = str.maketrans("#:\r\n", "____")


class Info:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._samples: deque[tuple[float, int, int, int]] = deque(maxlen=_RATE_SAMPLES)
        node.hooks.on_tick.append(self._sample)
        node.hooks.on_reset_stats.append(self._reset_statistics)
        add_common_info(node)
        sources: dict[str, Callable[[], Fields]] = {
            "server": self._server,
            "clients": self._clients,
            "stats": self._stats,
            "commandstats": self._command_stats,
            "errorstats": self._error_stats,
            "latencystats": self._latency_stats,
            "cluster": lambda: {"cluster_enabled": node.config.cluster_enabled},
            "keyspace": self._keyspace,
        }
        for section, source in sources.items():
            node.add_info(section, source)

    def _server(self) -> Fields:
        hz = self._node.config.hz
        return {"run_id": self._node.run_id, "hz": hz, "configured_hz": hz, "io_threads_active": 0}

    def _clients(self) -> Fields:
        node = self._node
        blocks = [(each.call.db.index, each.block) for each in node.blocking.clients.values() if each.block]
        return {
            "connected_clients": sum(not client.is_replica for client in node.clients.values()),
            "blocked_clients": len(blocks) + len(node.pauses.postponed),
            "clients_in_timeout_table": sum(block.timeout_ms > 0 for _, block in blocks),
            "total_blocking_keys": sum(len(db.waiters) for db in node.keyspace.databases),
            "total_blocking_keys_on_nokey": len(
                {(index, key) for index, block in blocks if block.wakes_when_gone for key in block.keys}
            ),
            **node.pauses.info(),
        }

    def _stats(self) -> Fields:
        keyspace = self._node.keyspace
        commands_per_s, input_bytes_per_s, output_bytes_per_s = self._rates()
        return {
            "instantaneous_ops_per_sec": round(commands_per_s),
            "instantaneous_input_kbps": f"{input_bytes_per_s / 1024:.2f}",
            "instantaneous_output_kbps": f"{output_bytes_per_s / 1024:.2f}",
            "expired_keys": keyspace.expired_keys,
            "keyspace_hits": keyspace.hits,
            "keyspace_misses": keyspace.misses,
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


def _duration_at(command: Command, percentile: float) -> int:
    durations = command.durations()
    remaining = sum(count for _, count in durations) * percentile / 100
    for duration_us, count in durations:
        remaining -= count
        if remaining <= 0:
            return duration_us
    return durations[-1][0]
