"""Runs synchronous work at set times, from trio tasks."""

import math
from collections.abc import Callable
from time import monotonic

import trio

from slotwise_kit.process.log import log


class Alarm:
    """Calls its listeners at the earliest time asked for. They ask again for whatever is still ahead."""

    def __init__(self) -> None:
        self.listeners: list[Callable[[], None]] = []
        self._due_s = math.inf
        self._sleep = trio.CancelScope()

    def ring_by(self, monotonic_s: float) -> None:
        if monotonic_s < self._due_s:
            self._due_s = monotonic_s
            self._sleep.cancel()

    async def run(self) -> None:
        while True:
            self._sleep = trio.CancelScope()
            with self._sleep:
                await trio.sleep(max(self._due_s - monotonic(), 0))
                self._due_s = math.inf
                run_each(self.listeners)


def run_each(chores: list[Callable[[], None]]) -> None:
    """A fault in one piece of background work must neither end the node nor stop the rest."""
    for chore in chores:
        try:
            chore()
        except Exception:
            log.exception("Internal error in background work.")
