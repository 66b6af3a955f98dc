"""What runs inside a forked child. It sees the data as it was at the fork, and must touch nothing else."""

import gc
import os
import signal
import time
from collections.abc import Callable
from typing import Final, NoReturn

REPORT_INTERVAL_S: Final = 0.5
PROGRESS: Final = "progress"
FAILURE: Final = "failure"

_LAST_STANDARD_FD: Final = 2


class Reporter:
    """Sends lines to the parent: `progress KEYS COPIED_BYTES`, or `failure REASON`."""

    def __init__(self, fd: int, parent_pid: int) -> None:
        self._fd = fd
        self._parent_pid = parent_pid
        self._keys_done = 0
        self._next_report_s = time.monotonic() + REPORT_INTERVAL_S

    def keys_done(self, count: int) -> None:
        """Count keys. Raises OSError once the parent is gone, since no one will use the result."""
        self._keys_done += count
        if time.monotonic() >= self._next_report_s:
            if os.getppid() != self._parent_pid:
                raise ProcessLookupError("the parent has ended")
            self.report_progress()

    def report_progress(self) -> None:
        self._send(f"{PROGRESS} {self._keys_done} {_copied_bytes()}")
        self._next_report_s = time.monotonic() + REPORT_INTERVAL_S

    def report_failure(self, error: BaseException) -> None:
        reason = error.strerror if isinstance(error, OSError) and error.strerror else repr(error)
        self._send(f"{FAILURE} {reason}")

    def _send(self, line: str) -> None:
        os.write(self._fd, line.encode("ascii", "replace") + b"\n")


def run_child(work: Callable[[Reporter], None], reporter: Reporter, kept_fds: set[int]) -> NoReturn:
    """Do the work and exit without unwinding, as the stack and its clean-up belong to the parent."""
    status = 1
    try:
        _leave_parent(kept_fds)
        work(reporter)
        reporter.report_progress()
        status = 0
    except BaseException as error:
        reporter.report_failure(error)
    finally:
        os._exit(status)


def _leave_parent(kept_fds: set[int]) -> None:
    """Let go of ports, connections and locks, so that a node killed now can start again at once."""
    gc.disable()  # A collection would copy pages, and could close a descriptor's number a second time.
    signal.set_wakeup_fd(-1)
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, signal.SIG_DFL)
    previous = _LAST_STANDARD_FD
    for fd in sorted(kept_fds):
        if fd > previous:
            os.closerange(previous + 1, fd)
            previous = fd
    os.closerange(previous + 1, _highest_fd() + 1)


def _highest_fd() -> int:
    """The limit on descriptors can be a billion, which is too many to close one by one."""
    try:
        return max(map(int, os.listdir("/dev/fd")))
    except OSError:
        return os.sysconf("SC_OPEN_MAX")


def _copied_bytes() -> int:
    """Memory that is no longer shared with the parent. Only Linux tells."""
    try:
        with open("/proc/self/smaps_rollup", "rb") as lines:
            return sum(int(line.split()[1]) for line in lines if line.startswith(b"Private_Dirty:")) * 1024
    except OSError:
        return 0
