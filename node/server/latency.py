"""The latency monitor: for each kind of event, the recent times at which it held the node up."""

from collections import deque
from time import time
from typing import Final, NamedTuple

from node.core.node import Node

_SAMPLES_KEPT: Final = 160


class Spike(NamedTuple):
    at_s: int
    duration_ms: int


class History:
    def __init__(self) -> None:
        self.spikes: deque[Spike] = deque(maxlen=_SAMPLES_KEPT)
        """The worst of each second, oldest first."""
        self.worst_ms = 0

    def add(self, spike: Spike) -> None:
        self.worst_ms = max(self.worst_ms, spike.duration_ms)
        if self.spikes and self.spikes[-1].at_s == spike.at_s:
            spike = max(spike, self.spikes.pop())
        self.spikes.append(spike)


class LatencyMonitor:
    def __init__(self, node: Node) -> None:
        self._config = node.config
        self.events: dict[str, History] = {}

    def record(self, event: str, duration_s: float) -> None:
        """Note an event if it reaches `latency-monitor-threshold`."""
        duration_ms = int(duration_s * 1000)
        if 0 < self._config.latency_monitor_threshold <= duration_ms:
            self.events.setdefault(event, History()).add(Spike(int(time()), duration_ms))
