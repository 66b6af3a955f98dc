"""Notification and reconfig scripts, run with no shell. Redis: `sentinelRunPendingScripts` in sentinel.c."""

import subprocess
from collections.abc import Callable
from dataclasses import dataclass
from typing import Final

import trio

from sentinel.core.effects import Event, Words
from sentinel.core.settings import Timing
from sentinel.shell.clock import now_ms
from slotwise_kit.process.log import describe

MAX_QUEUED: Final = 256
MAX_RUNNING: Final = 16
MAX_ATTEMPTS: Final = 10
# A script that exits with this, or is killed, is run again later.
RETRY_STATUS: Final = 1


@dataclass(eq=False)
class Job:
    argv: Words
    due_ms: int
    attempts: int = 0
    pid: int = 0
    started_ms: int = 0


class Scripts:
    def __init__(self, nursery: trio.Nursery, timing: Timing, emit: Callable[[Event], None]) -> None:
        self.jobs: list[Job] = []
        self._nursery = nursery
        self._timing = timing
        self._emit = emit
        self._unstarted: list[Job] = []
        self._running_count = 0

    def schedule(self, argv: Words) -> None:
        if len(self.jobs) >= MAX_QUEUED:
            # The newest event is the one most worth telling.
            self.jobs.remove(self._unstarted.pop(0))
        job = Job(argv, now_ms())
        self.jobs.append(job)
        self._unstarted.append(job)

    def tick(self) -> None:
        """Start the jobs that are due, oldest first."""
        for job in [job for job in self._unstarted if job.due_ms <= now_ms()]:
            if self._running_count >= MAX_RUNNING:
                return
            self._unstarted.remove(job)
            self._running_count += 1
            self._nursery.start_soon(self._attempt, job)

    async def _attempt(self, job: Job) -> None:
        job.attempts += 1
        try:
            status = await self._execute(job)
        except (OSError, ValueError) as error:
            self._emit(Event("warning", "-script-error", f"{job.argv[0]} {describe(error)}"))
            status = 0
        job.pid = 0
        self._running_count -= 1
        if (status == RETRY_STATUS or status < 0) and job.attempts < MAX_ATTEMPTS:
            job.due_ms = now_ms() + self._timing.script_retry_delay_ms * 2 ** (job.attempts - 1)
            self._unstarted.append(job)
            return
        self.jobs.remove(job)
        if status:
            self._emit(Event("warning", "-script-error", f"{job.argv[0]} {max(-status, 0)} {max(status, 0)}"))

    async def _execute(self, job: Job) -> int:
        """Return the exit status, or minus the signal that ended the script."""
        # A bare name is a file in the working folder, as when it was checked, never one on PATH.
        program = job.argv[0] if "/" in job.argv[0] else f"./{job.argv[0]}"
        process = await trio.lowlevel.open_process([program, *job.argv[1:]], stdin=subprocess.DEVNULL)
        job.pid, job.started_ms = process.pid, now_ms()
        self._emit(Event("debug", "+script-child", str(job.pid)))
        with trio.move_on_after(self._timing.script_max_runtime_ms / 1000):
            await process.wait()
        if process.returncode is None:
            self._emit(Event("warning", "-script-timeout", f"{job.argv[0]} {job.pid}"))
            process.kill()
        status = await process.wait()
        self._emit(Event("debug", "-script-child", f"{job.pid} {max(status, 0)} {max(-status, 0)}"))
        return status
