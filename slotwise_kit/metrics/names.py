"""Which fields of INFO become which Prometheus metrics.

The names are those of redis_exporter where it has the metric, so dashboards and alerts carry over. A name
that ends in `_total` is a counter. A field that a process lacks gives no metric.
"""

import re
from collections.abc import Iterator, Mapping
from typing import Final, NamedTuple

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from slotwise_kit.process.log import printable

_GOOD_STATES: Final = ("ok", "up")
_IDENTITY: Final = ("redis_version", "slotwise_version", "redis_mode", "role", "run_id", "maxmemory_policy")

_PLAIN: Final = {
    "uptime_in_seconds": "redis_uptime_in_seconds",
    "used_cpu_sys": "redis_cpu_sys_seconds_total",
    "used_cpu_user": "redis_cpu_user_seconds_total",
    "connected_clients": "redis_connected_clients",
    "blocked_clients": "redis_blocked_clients",
    "maxclients": "redis_config_maxclients",
    "total_connections_received": "redis_connections_received_total",
    "rejected_connections": "redis_rejected_connections_total",
    "total_commands_processed": "redis_commands_processed_total",
    "total_net_input_bytes": "redis_net_input_bytes_total",
    "total_net_output_bytes": "redis_net_output_bytes_total",
    "pubsub_channels": "redis_pubsub_channels",
    "pubsub_patterns": "redis_pubsub_patterns",
    "used_memory": "redis_memory_used_bytes",
    "used_memory_rss": "redis_memory_used_rss_bytes",
    "used_memory_peak": "redis_memory_used_peak_bytes",
    "used_memory_dataset": "redis_memory_used_dataset_bytes",
    "maxmemory": "redis_memory_max_bytes",
    "mem_fragmentation_ratio": "redis_mem_fragmentation_ratio",
    "keyspace_hits": "redis_keyspace_hits_total",
    "keyspace_misses": "redis_keyspace_misses_total",
    "expired_keys": "redis_expired_keys_total",
    "evicted_keys": "redis_evicted_keys_total",
    "loading": "redis_loading_dump_file",
    "rdb_changes_since_last_save": "redis_rdb_changes_since_last_save",
    "rdb_last_save_time": "redis_rdb_last_save_timestamp_seconds",
    "rdb_last_bgsave_status": "redis_rdb_last_bgsave_status",
    "aof_enabled": "redis_aof_enabled",
    "aof_current_size": "redis_aof_current_size_bytes",
    "aof_last_write_status": "redis_aof_last_write_status",
    "aof_last_bgrewrite_status": "redis_aof_last_bgrewrite_status",
    "connected_slaves": "redis_connected_slaves",
    "master_repl_offset": "redis_master_repl_offset",
    "master_link_status": "redis_master_link_up",
    "master_sync_in_progress": "redis_master_sync_in_progress",
    "sync_full": "redis_replica_resyncs_full",
    "master_sync_failures": "slotwise_master_sync_failures",
    "replica_diverged": "slotwise_replica_diverged",
    "replica_resyncs_forced": "slotwise_replica_resyncs_forced_total",
    "insync_replicas": "slotwise_insync_replicas",
    "insync_stuck": "slotwise_insync_stuck",
    "insync_accepted_losses": "slotwise_insync_accepted_losses",
    "cluster_enabled": "redis_cluster_enabled",
    "cluster_state": "redis_cluster_state",
    "cluster_slots_ok": "redis_cluster_slots_ok",
    "cluster_slots_pfail": "redis_cluster_slots_pfail",
    "cluster_slots_fail": "redis_cluster_slots_fail",
    "cluster_known_nodes": "redis_cluster_known_nodes",
    "cluster_size": "redis_cluster_size",
    "cluster_current_epoch": "redis_cluster_current_epoch",
    "sentinel_masters": "redis_sentinel_masters",
    "sentinel_tilt": "redis_sentinel_tilt",
    "sentinel_state_save_status": "slotwise_sentinel_state_save_status",
}


class _Rows(NamedTuple):
    """Lines of INFO that come one for each database, command and so on."""

    pattern: str
    """Of a whole line. Its groups are labels, unless `metrics` names them."""
    metrics: dict[str, str]


_ROWS: Final = (
    _Rows(
        r"(?P<db>db\d+):keys=(?P<keys>\d+),expires=(?P<expires>\d+),.*",
        {"keys": "redis_db_keys", "expires": "redis_db_keys_expiring"},
    ),
    _Rows(
        r"cmdstat_(?P<cmd>.+):calls=(?P<calls>\d+),usec=(?P<usec>\d+),.*"
        r"rejected_calls=(?P<rejected_calls>\d+),failed_calls=(?P<failed_calls>\d+)",
        {
            "calls": "redis_commands_total",
            "usec": "redis_commands_duration_seconds_total",
            "rejected_calls": "redis_commands_rejected_calls_total",
            "failed_calls": "redis_commands_failed_calls_total",
        },
    ),
    _Rows(r"errorstat_(?P<err>.*):count=(?P<count>\d+)", {"count": "redis_errors_total"}),
    _Rows(
        r"slave\d+:ip=(?P<slave_ip>.*),port=(?P<slave_port>\d+),state=(?P<slave_state>\w+),"
        r"offset=(?P<offset>\d+),lag=(?P<lag>\d+)",
        {"offset": "redis_connected_slave_offset_bytes", "lag": "redis_connected_slave_lag_seconds"},
    ),
    _Rows(
        r"master\d+:name=(?P<master_name>.*),status=(?P<status>\w+),address=(?P<master_address>.*),"
        r"slaves=(?P<slaves>\d+),sentinels=(?P<sentinels>\d+)",
        {
            "status": "redis_sentinel_master_status",
            "slaves": "redis_sentinel_master_slaves",
            "sentinels": "redis_sentinel_master_sentinels",
        },
    ),
)


def exposition(info: Mapping[str, object]) -> bytes:
    """The page that Prometheus scrapes."""
    return generate_latest(_Snapshot(info))


class _Snapshot(Collector):
    def __init__(self, info: Mapping[str, object]) -> None:
        self._info = info

    def collect(self) -> Iterator[Metric]:
        info = self._info
        identity = {field: str(info[field]) for field in _IDENTITY if field in info}
        yield _metric("redis_up", "Always 1: the process has answered.", [({}, 1)])
        yield _metric("redis_instance_info", "Always 1. The labels describe the process.", [(identity, 1)])
        for field, name in _PLAIN.items():
            if field in info:
                yield _metric(name, f"INFO's {field}.", [({}, _number(info[field]))])
        lines = [printable(f"{field}:{value}") for field, value in info.items() if "=" in str(value)]
        for rows in _ROWS:
            yield from _labelled(rows, lines)


def _labelled(rows: _Rows, lines: list[str]) -> Iterator[Metric]:
    found = [match.groupdict() for line in lines if (match := re.fullmatch(rows.pattern, line))]
    labels = [{label: text for label, text in row.items() if label not in rows.metrics} for row in found]
    for part, name in rows.metrics.items() if found else ():
        values = [_number(row[part]) / (1e6 if part == "usec" else 1) for row in found]
        yield _metric(name, f"From INFO's {part}.", list(zip(labels, values, strict=True)))


def _metric(name: str, meaning: str, samples: list[tuple[dict[str, str], float]]) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    metric = kind(name, meaning)
    for labels, value in samples:
        metric.add_sample(name, labels, value)
    return metric


def _number(value: object) -> float:
    """A state such as `ok` or `down` counts as 1 or 0."""
    if isinstance(value, (int, float)):
        return value
    return float(value in _GOOD_STATES) if str(value).isalpha() else float(str(value))
