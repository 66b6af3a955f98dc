"""Background work in small steps: the tick, active expiry, freeing memory, collecting cycles."""

import gc
from collections.abc import Callable
from time import monotonic
from typing import Final

import trio

from node.core.node import Node
from node.core.timers import run_each
from node.store.expiry import ExpirySweep

_STEP_S: Final = 0.002


class Housekeeping:
    def __init__(self, node: Node, record_latency: Callable[[str, float], None]) -> None:
        self._node = node
        self._record_latency = record_latency
        self.sweep = ExpirySweep(node.keyspace)
        self.paused = False  # By DEBUG PAUSE-CRON.
        self._behind = False
        node.hooks.on_tick += [self._catch_up, self._check_output_limits, collect_young_cycles]

    async def run(self) -> None:
        while True:
            next_tick = trio.current_time() + 1 / self._node.config.hz
            self._node.refresh_clock()
            if not self.paused:
                run_each(self._node.hooks.on_tick)
            while self._behind and trio.current_time() < next_tick:
                await trio.lowlevel.checkpoint()  # The reactor has a slice between any two steps.
                run_each([self._catch_up])
            await trio.sleep_until(next_tick)

    def _catch_up(self) -> None:
        node = self._node
        keyspace = node.keyspace
        self._behind = False
        if self.sweep.enabled and not keyspace.keeps_expired and not node.state.loading:
            node.refresh_clock()
            began_s = monotonic()
            # Each DEL is a unit of its own: in a cluster the keys may not share a transaction.
            self._behind = self.sweep.run(_STEP_S * node.config.active_expire_effort, node.stream.end_unit)
            node.executor.end_unit()
            self._record_latency("expire-cycle", monotonic() - began_s)
        keyspace.garbage.free_some(_STEP_S)
        self._behind = self._behind or bool(keyspace.garbage.pending)

    def _check_output_limits(self) -> None:
        """A client that stays over its soft limit is closed even if nothing more is sent to it."""
        for connection in list(self._node.reactor.hub.congested):
            connection.session.output_grew()


def collect_young_cycles() -> None:
    """Collect what was made since the last call, and never look at its survivors again.

    Left to itself the collector would walk the whole data set now and then, for seconds.
    """
    gc.collect()
    gc.freeze()
