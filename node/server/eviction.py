"""`maxmemory`: evicts the keys that the policy chooses until memory is within the limit."""

import math
from time import monotonic
from typing import Final

from node.core.node import Node
from node.server.latency import LatencyMonitor
from node.server.memory import MemoryUse
from node.store import events
from node.store.usage import Usage
from node.store.victims import Victims

_MIN_EVICTIONS: Final = 16  # Keys evicted in one go, whatever the time limit.


class Eviction:
    def __init__(self, node: Node, memory: MemoryUse, latency: LatencyMonitor) -> None:
        self._node = node
        self._memory = memory
        self._latency = latency
        self._victims: Victims | None = None
        # Excess that no recent write caused, as after the limit was lowered. It may go bit by bit.
        self._backlog_bytes = 0
        self._evicted_keys = 0
        self._exceeded_since_s: float | None = None
        self._exceeded_total_s = 0.0
        node.config.follow(
            self._apply_settings,
            *("maxmemory", "maxmemory-policy", "maxmemory-samples", "lfu-log-factor", "lfu-decay-time"),
        )
        node.alarm.listeners.append(self._in_background)
        node.hooks.on_tick.append(self._in_background)
        node.hooks.on_reset_stats.append(self._reset_statistics)
        node.add_info("stats", self._info)

    def make_room(self) -> bool:
        """Evict for a bounded time. Returns False if memory is over the limit and no key can go."""
        node = self._node
        excess_bytes = self._memory.limited_bytes() - node.config.maxmemory
        if excess_bytes <= 0 or not self._may_evict():
            self._backlog_bytes = max(excess_bytes, 0)
            if self._exceeded_since_s is not None:
                self._exceeded_total_s += monotonic() - self._exceeded_since_s
                self._exceeded_since_s = None
            return True
        began_s = monotonic()
        if self._exceeded_since_s is None:
            self._exceeded_since_s = began_s
        # With no current client, CLIENT TRACKING sends its invalidations at once, before the reply.
        client, node.current_client = node.current_client, None
        try:
            return self._evict(excess_bytes, began_s + _time_limit_s(node.config.maxmemory_eviction_tenacity))
        finally:
            node.current_client = client
            self._latency.record("eviction-cycle", monotonic() - began_s)

    def _may_evict(self) -> bool:
        node = self._node
        follows_primary = node.state.is_replica and node.config.replica_ignore_maxmemory
        return not (follows_primary or node.pauses.writes or node.state.loading or node.state.busy)

    def _evict(self, excess_bytes: int, stop_at_s: float) -> bool:
        """Only the backlog has a time limit. What writes have just added goes at once, or it piles up."""
        node, victims = self._node, self._victims
        count = 0
        while excess_bytes > 0:
            if excess_bytes <= self._backlog_bytes and count >= _MIN_EVICTIONS and monotonic() > stop_at_s:
                node.alarm.ring_by(monotonic())
                break
            if victims is None or (victim := victims.next()) is None:
                self._backlog_bytes = excess_bytes
                return False
            db, key = victim
            before_bytes = db.memory()
            db.drop(key, events.EVICTED, b"evicted")
            node.stream.end_unit()  # One DEL a unit: a transaction may not span slots.
            freed_bytes = before_bytes - db.memory()
            victims.note_freed(freed_bytes)
            excess_bytes -= freed_bytes
            self._evicted_keys += 1
            count += 1
        self._backlog_bytes = max(excess_bytes, 0)
        return True

    def _in_background(self) -> None:
        if self._node.config.maxmemory:
            self._node.refresh_clock()
            self.make_room()
            self._node.executor.end_unit()

    def _apply_settings(self) -> None:
        node = self._node
        config = node.config
        policy = config.maxmemory_policy
        evicts = policy != "noeviction"
        self._victims = Victims(node.keyspace, policy, config.maxmemory_samples) if evicts else None
        self._record_usage_for(policy.partition("-")[2])
        node.hooks.make_room = self.make_room if config.maxmemory else None
        self._backlog_bytes = max(self._memory.limited_bytes() - config.maxmemory, 0)
        node.state.out_of_memory = False
        self._exceeded_since_s = None
        node.alarm.ring_by(monotonic())

    def _record_usage_for(self, measure: str) -> None:
        keyspace, config = self._node.keyspace, self._node.config
        by_frequency = measure == "lfu"
        is_needed = by_frequency or measure == "lru"
        if is_needed if keyspace.usage is None else keyspace.usage.by_frequency != by_frequency:
            keyspace.set_usage(Usage(keyspace.now_ms, by_frequency) if is_needed else None)
        if keyspace.usage is not None:
            keyspace.usage.log_factor = config.lfu_log_factor
            keyspace.usage.decay_minutes = config.lfu_decay_time

    def _reset_statistics(self) -> None:
        self._evicted_keys = 0
        self._exceeded_total_s = 0.0
        self._exceeded_since_s = None

    def _info(self) -> dict[str, object]:
        current_s = 0.0 if self._exceeded_since_s is None else monotonic() - self._exceeded_since_s
        return {
            "evicted_keys": self._evicted_keys,
            "total_eviction_exceeded_time": int((self._exceeded_total_s + current_s) * 1000),
            "current_eviction_exceeded_time": int(current_s * 1000),
        }


def _time_limit_s(tenacity: int) -> float:
    """Redis's scale: half a millisecond at 10, about two minutes at 99, and no limit at 100."""
    if tenacity <= 10:
        return 50e-6 * tenacity
    return math.inf if tenacity == 100 else 500e-6 * 1.15 ** (tenacity - 10)
