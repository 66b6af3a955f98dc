"""SLOWLOG: the most recent commands that took long. It also tells the latency monitor of them."""

from collections import deque
from time import time
from typing import Final, NamedTuple

from node.core.client import Client
from node.core.hooks import NEVER_US
from node.core.node import Node
from node.server.latency import LatencyMonitor
from slotwise_kit.server.command import FAST, SKIP_SLOWLOG, Command

_MAX_ARGUMENTS: Final = 32
_MAX_ARGUMENT_BYTES: Final = 128


class Entry(NamedTuple):
    """In the order of SLOWLOG GET's reply."""

    entry_id: int
    at_s: int
    duration_us: int
    args: list[bytes]
    address: str
    client_name: bytes


class SlowLog:
    def __init__(self, node: Node, latency: LatencyMonitor) -> None:
        self._node = node
        self._latency = latency
        self.entries: deque[Entry] = deque()
        """Oldest first."""
        self._next_id = 0
        node.hooks.on_slow = self._note
        node.config.follow(
            self._apply_settings,
            *("slowlog-log-slower-than", "slowlog-max-len", "latency-monitor-threshold", "latency-tracking"),
        )

    def _apply_settings(self) -> None:
        config, hooks = self._node.config, self._node.hooks
        self.entries = deque(self.entries, maxlen=config.slowlog_max_len)
        for_log_us = config.slowlog_log_slower_than if config.slowlog_log_slower_than >= 0 else NEVER_US
        hooks.slow_us = min(for_log_us, config.latency_monitor_threshold * 1000 or NEVER_US, NEVER_US)
        hooks.tracks_durations = config.latency_tracking

    def _note(self, client: Client, command: Command, args: list[bytes], duration_us: int) -> None:
        node = self._node
        if client.trusted and not client.is_primary and node.state.loading:
            return
        self._latency.record("fast-command" if command.flags & FAST else "command", duration_us / 1e6)
        if 0 <= node.config.slowlog_log_slower_than <= duration_us and not command.flags & SKIP_SLOWLOG:
            caller = node.current_client or client  # For a script's command, whoever ran the script.
            kept = _shortened(command.redacted(client.call, args))
            self.entries.append(
                Entry(self._next_id, int(time()), duration_us, kept, caller.address(), caller.name)
            )
            self._next_id += 1


def _shortened(args: list[bytes]) -> list[bytes]:
    if len(args) > _MAX_ARGUMENTS:
        args = [*args[: _MAX_ARGUMENTS - 1], b"... (%d more arguments)" % (len(args) - _MAX_ARGUMENTS + 1)]
    return [
        arg
        if len(arg) <= _MAX_ARGUMENT_BYTES
        else b"%b... (%d more bytes)" % (arg[:_MAX_ARGUMENT_BYTES], len(arg) - _MAX_ARGUMENT_BYTES)
        for arg in args
    ]
