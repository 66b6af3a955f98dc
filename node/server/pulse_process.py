"""The small process that beats for a node while the node is too busy to answer. See `node.server.pulse`.

It is run by its path and imports nothing of ours, so that it stays small. Its standard input is a socket
on which the node sends notes, and the sockets of listeners. Its standard output gets the time of each beat.
It ends when the node does.
"""

import os
import select
import signal
import socket
import struct
import sys
from time import monotonic

# A note from the node: its kind, and how many seconds to keep beating after the loop last ran.
NOTE = struct.Struct("=cd")
ROUND = b"R"  # The node's event loop has run.
WAITING = b"W"  # The loop is blocked by a command that waits for another server, with a deadline.
NEWS = b"N"  # Only carries a new limit or a listener's socket.
BEAT_TIME = struct.Struct("=d")

PERIOD_S = 0.1
LATE_S = 2 * PERIOD_S
MAX_LISTENERS = 4096


class Heart:
    def __init__(self, node_pid: int, notes: socket.socket) -> None:
        self._node_pid = node_pid
        self._notes = notes
        self._listeners: dict[int, None] = {}  # Descriptors, oldest first.
        self._poller = select.poll()
        self._poller.register(notes, select.POLLIN)
        self._round_s = self._looked_s = monotonic()
        self._max_busy_s = 0.0
        self._is_waiting = False
        self._cpu_time: str | None = None  # As last sampled; None since the loop last ran.

    def run(self) -> None:
        while True:
            for fd, _ in self._poller.poll(PERIOD_S * 1000):
                if fd != self._notes.fileno():
                    self._drop(fd)  # Listeners never send, so a readable one has closed.
                elif not self._take_note():
                    return
            now_s = monotonic()
            if LATE_S < now_s - self._round_s < self._max_busy_s and now_s - self._looked_s >= PERIOD_S:
                self._looked_s = now_s
                if self._is_at_work():
                    self._beat()

    def _take_note(self) -> bool:
        try:
            data, fds, _, _ = socket.recv_fds(self._notes, NOTE.size, 1)
        except ConnectionError:
            return False
        if len(data) < NOTE.size:
            return False
        kind, self._max_busy_s = NOTE.unpack(data)
        self._is_waiting = kind == WAITING
        if kind == ROUND:
            self._round_s, self._cpu_time = monotonic(), None
        for fd in fds:
            self._listeners[fd] = None
            self._poller.register(fd, select.POLLIN)
        if len(self._listeners) > MAX_LISTENERS:
            self._drop(next(iter(self._listeners)))
        return True

    def _is_at_work(self) -> bool:
        """Whether the node is using the processor or waiting for a server, not stopped or stuck in I/O."""
        was_waiting, self._is_waiting = self._is_waiting, False
        state, cpu_time = _scheduling(self._node_pid)
        has_run = self._cpu_time not in (None, cpu_time)
        self._cpu_time = cpu_time
        return state != "T" and (was_waiting or has_run or state == "R")

    def _beat(self) -> None:
        for fd in list(self._listeners):
            try:
                os.write(fd, b".")
            except OSError:  # It has closed, or has stopped reading and its buffer is full.
                self._drop(fd)
        try:
            os.write(sys.stdout.fileno(), BEAT_TIME.pack(monotonic()))
        except OSError:
            pass  # The node will assume that it was silent and check its role, which is safe.

    def _drop(self, fd: int) -> None:
        if fd in self._listeners:
            del self._listeners[fd]
            self._poller.unregister(fd)
            os.close(fd)


def _scheduling(pid: int) -> tuple[str, str]:
    """The letter for the state of a process's main thread, and the processor time that it has used."""
    try:
        if sys.platform == "linux":
            with open(f"/proc/{pid}/task/{pid}/stat", "rb") as file:
                fields = file.read().rpartition(b")")[2].decode().split()
            return fields[0], f"{fields[11]} {fields[12]}"
        else:
            import subprocess

            argv = ["/bin/ps", "-o", "state=,time=", "-p", str(pid)]
            fields = subprocess.run(argv, capture_output=True, text=True).stdout.split()
            return fields[0][0], fields[1]
    except (OSError, IndexError):
        return "T", ""


if __name__ == "__main__":
    # Ctrl-C and service managers signal the whole process group. Keep beating while the node shuts down.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    os.set_blocking(sys.stdout.fileno(), False)
    Heart(int(sys.argv[1]), socket.socket(fileno=sys.stdin.fileno())).run()
