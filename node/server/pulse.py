"""Shows sentinels and bus peers that a node which cannot answer them is busy, and not dead.

A long command blocks the event loop, and compiled code holds the GIL, so no thread could answer a ping
meanwhile. A second process does (`pulse_process`), started when someone first listens. While the
loop is late and the node is using the processor, it sends a beat to each listener, for `max-busy-time` at
most. A node that is paused, asleep or cut off has no pulse. Redis has no counterpart.
"""

import math
import os
import socket
import sys
from collections.abc import Callable
from contextlib import suppress
from time import monotonic
from typing import Final

import trio

from node.core.node import Node
from node.core.timers import run_each
from node.server.pulse_process import BEAT_TIME, LATE_S, NEWS, NOTE, PERIOD_S, ROUND, WAITING
from node.server.pulse_process import __file__ as program_path
from slotwise_kit.failover.beats import PULSE_FIELD
from slotwise_kit.process.log import log

_RESTART_INTERVAL_S: Final = 5.0
_MAX_BEAT_BYTES: Final = 8192 * BEAT_TIME.size


class _Companion:
    """The running `pulse_process`. Raises OSError if it cannot be started."""

    def __init__(self) -> None:
        import subprocess  # A node that no one watches starts sooner without it.

        self.notes, theirs = socket.socketpair()
        with theirs:
            argv = [sys.executable or "python3", "-I", "-S", program_path, str(os.getpid())]
            self._process = subprocess.Popen(argv, stdin=theirs.fileno(), stdout=subprocess.PIPE)
        assert self._process.stdout is not None
        self._beats = self._process.stdout
        os.set_blocking(self._beats.fileno(), False)
        self.notes.setblocking(False)

    def take_beat_times(self) -> list[float]:
        try:
            return [at_s for (at_s,) in BEAT_TIME.iter_unpack(os.read(self._beats.fileno(), _MAX_BEAT_BYTES))]
        except BlockingIOError:
            return []

    def end(self) -> None:
        self.notes.close()
        self._beats.close()
        self._process.kill()
        self._process.wait()


class Pulse:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._companion: _Companion | None = None
        self._started_s = -math.inf
        self._sign_of_life_s = monotonic()  # The last round or beat.
        self._waiting_noted_s = 0.0
        # Called after a stall, before any command runs, with the seconds that passed without a beat.
        self.on_silence: list[Callable[[float], None]] = []
        self.on_round: list[Callable[[], None]] = []
        node.hooks.on_exit.append(self._end_companion)  # After DEBUG RESTART no one would collect it.
        node.hooks.on_late = self._measure_silence
        node.config.watch("max-busy-time", self._tell_bound)
        node.add_info("server", lambda: {PULSE_FIELD: node.config.max_busy_time})
        node.spawn(self._run)

    def add_listener(self, fd: int) -> bool:
        """Send beats on a copy of this socket from now on. Returns whether that could be arranged."""
        if self._companion is None and monotonic() - self._started_s >= _RESTART_INTERVAL_S:
            self._started_s = monotonic()
            try:
                self._companion = _Companion()
            except OSError as error:
                log.warning(
                    "Cannot start the pulse process, so a long command may cause a failover: %s", error
                )
        return self._note(NEWS, self._max_busy_s(), [fd])

    def waiting(self) -> None:
        """For a command that waits for another server: call this every `PERIOD_S`, to count as busy."""
        if monotonic() - self._waiting_noted_s >= PERIOD_S / 2:
            self._waiting_noted_s = monotonic()
            self._note(WAITING, self._max_busy_s())

    def stop_until_next_round(self) -> None:
        """Stop the beats during the last save, so that peers need not wait for it to fail the node over."""
        self._note(ROUND, 0.0)

    def _tell_bound(self) -> None:
        self._note(NEWS, self._max_busy_s())

    def _max_busy_s(self) -> float:
        return self._node.config.max_busy_time / 1000

    def _note(self, kind: bytes, max_busy_s: float, fds: list[int] | None = None) -> bool:
        companion = self._companion
        if companion is None:
            return False
        try:
            with suppress(BlockingIOError):
                if fds:
                    socket.send_fds(companion.notes, [NOTE.pack(kind, max_busy_s)], fds)
                else:
                    companion.notes.send(NOTE.pack(kind, max_busy_s))
                return True
        except OSError as error:
            log.warning("Lost the pulse process (%s). The next listener starts another.", error)
            self._end_companion()
        return False

    def _end_companion(self) -> None:
        companion, self._companion = self._companion, None
        if companion is not None:
            companion.end()

    async def _run(self) -> None:
        while True:
            run_each([self._come_round, *self.on_round])
            await trio.sleep(PERIOD_S)

    def _come_round(self) -> None:
        hooks = self._node.hooks
        if monotonic() > hooks.late_at_s:
            self._measure_silence()
        self._sign_of_life_s = monotonic()
        hooks.late_at_s = self._sign_of_life_s + LATE_S
        self._note(ROUND, self._max_busy_s())

    def _measure_silence(self) -> None:
        """Find the longest gap between beats. The companion may have been frozen too, or may not exist."""
        if self._node.state.busy:
            return  # Clients get BUSY during a slow script, so no write can be acknowledged.
        now_s, longest_s = monotonic(), 0.0
        for beat_s in self._companion.take_beat_times() if self._companion else ():
            longest_s = max(longest_s, beat_s - self._sign_of_life_s)
            self._sign_of_life_s = max(self._sign_of_life_s, beat_s)
        silence_s = max(longest_s, now_s - self._sign_of_life_s)
        if silence_s > LATE_S:
            for hook in self.on_silence:
                hook(silence_s)
