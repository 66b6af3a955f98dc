"""The parent's side of the forked children that write snapshots.

There is one at a time. Python writes to an object even to read it, so each child ends up with its
own copy of most of the data.
"""

import os
import signal
import warnings
from collections.abc import Callable
from time import monotonic, perf_counter
from typing import Final

import trio

from node.core.node import Node
from node.core.timers import run_each
from node.persistence.forked import FAILURE, PROGRESS, Reporter, run_child

MAX_RETRY_DELAY_S: Final = 5


class Child:
    def __init__(self, pid: int, keys_total: int, on_end: "Callable[[Child], None]") -> None:
        self.pid = pid
        self.keys_total = keys_total
        self.keys_done = 0
        self.copied_bytes = 0
        self.started_s = self.reported_s = monotonic()
        self.cancelled = False  # Ended by `kill`, which does not count as a failure of the disk.
        self.failure = ""  # Why it did not succeed, once it has ended.
        self.signalled = False
        self._on_end = on_end
        self._ended = trio.Event()

    async def wait(self) -> bool:
        """Wait for the end, and return whether the work was done."""
        await self._ended.wait()
        return not self.failure

    def kill(self) -> None:
        """End it now. Its clean-up has run by the time this returns."""
        if not self._ended.is_set():
            os.kill(self.pid, signal.SIGKILL)
            self.cancelled = True
            self.failure = "cancelled"
            self._end()

    async def watch(self, reports_fd: int) -> None:
        """Follow the child's reports until it exits, then reap it."""
        try:
            async with trio.lowlevel.FdStream(reports_fd) as reports:
                async for data in reports:  # A pipe never splits writes as short as these.
                    for line in data.decode().splitlines():
                        self._note(line)
            while not (reaped := os.waitpid(self.pid, os.WNOHANG))[0]:  # noqa: ASYNC110
                await trio.sleep(0.002)  # The pipe closes a moment before the process is gone.
            if not self._ended.is_set():
                self._exited(os.waitstatus_to_exitcode(reaped[1]))
        finally:
            self.kill()

    def _note(self, line: str) -> None:
        kind, _, rest = line.partition(" ")
        if kind == FAILURE:
            self.failure = self.failure or rest
        elif kind == PROGRESS:
            self.keys_done, self.copied_bytes = map(int, rest.split())
            self.reported_s = monotonic()

    def _exited(self, code: int) -> None:
        self.signalled = code < 0
        if code and not self.failure:
            self.failure = f"terminated by signal {-code}" if code < 0 else f"exit status {code}"
        self._end()

    def _end(self) -> None:
        self._ended.set()  # Waiters run later, so they see any `failure` that `on_end` sets.
        run_each([lambda: self._on_end(self)])


class Children:
    def __init__(self, node: Node) -> None:
        self._node = node
        self.current: Child | None = None
        self.fork_count = 0
        self.latest_fork_us = 0
        self.on_fork: list[Callable[[int, int], None]] = []  # Given the pid, and the pause in microseconds.

    @property
    def busy(self) -> bool:
        return self.current is not None

    async def wait_idle(self) -> None:
        while self.current is not None:
            await self.current.wait()

    def kill(self) -> None:
        if self.current is not None:
            self.current.kill()

    def start(
        self, work: Callable[[Reporter], None], on_end: Callable[[Child], None], kept_fd: int | None = None
    ) -> Child:
        """Run `work` in a child that has no descriptor but `kept_fd`. Raises OSError."""
        assert self.current is None
        self._node.refresh_clock()
        began_s = perf_counter()
        pid, reports_fd = _fork(work, set() if kept_fd is None else {kept_fd})
        self.latest_fork_us = int((perf_counter() - began_s) * 1e6)
        self.fork_count += 1

        def ended(child: Child) -> None:
            self.current = None
            on_end(child)

        self.current = child = Child(pid, self._node.keyspace.key_count(), ended)
        self._node.spawn(lambda: child.watch(reports_fd))
        for hook in self.on_fork:
            hook(pid, self.latest_fork_us)
        return child


def _fork(work: Callable[[Reporter], None], kept_fds: set[int]) -> tuple[int, int]:
    """Return the child's pid and the pipe that it reports on."""
    read_fd, write_fd = os.pipe()
    reporter = Reporter(write_fd, os.getpid())
    try:
        with warnings.catch_warnings():
            # Our other threads only wait on system calls, and hold no lock that the child needs.
            warnings.simplefilter("ignore", DeprecationWarning)
            pid = os.fork()
        if pid == 0:
            run_child(work, reporter, {write_fd, *kept_fds})
    except OSError:
        os.close(read_fd)
        raise
    finally:
        os.close(write_fd)
    return pid, read_fd


class Attempts:
    """How one kind of background job has fared, for INFO and for spacing out retries."""

    def __init__(self) -> None:
        self.child: Child | None = None
        self.count = 0
        self.failures_in_a_row = 0
        self.last_duration_s = -1
        self.last_copied_bytes = 0
        self.failed_at_s = 0.0

    @property
    def status(self) -> str:
        return "err" if self.failures_in_a_row else "ok"

    @property
    def running_for_s(self) -> int:
        return -1 if self.child is None else int(monotonic() - self.child.started_s)

    def may_retry(self) -> bool:
        return monotonic() - self.failed_at_s >= min(self.failures_in_a_row, MAX_RETRY_DELAY_S)

    def child_ended(self, child: Child) -> None:
        self.last_duration_s = self.running_for_s
        self.last_copied_bytes = child.copied_bytes
        self.child = None

    def failed(self) -> None:
        self.failures_in_a_row += 1
        self.failed_at_s = monotonic()
