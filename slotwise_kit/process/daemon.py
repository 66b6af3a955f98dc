"""Running as a service: detaching, a PID file, and telling systemd."""

import os
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from slotwise_kit.process.log import describe, log


class Daemon:
    """Making one goes on in a forked child. Do so before starting a thread or an event loop.

    The launching process waits for `report_started`, so its exit status tells whether the server came up.
    """

    def __init__(self) -> None:
        waiting_fd, self._launcher_fd = os.pipe()
        if os.fork():
            os.close(self._launcher_fd)
            if os.read(waiting_fd, 1):
                os._exit(0)
            print("The server failed to start; its log says why.", file=sys.stderr, flush=True)
            os._exit(1)
        os.close(waiting_fd)
        os.setsid()

    def report_started(self) -> None:
        """Let go of the terminal, and have the launching process exit with 0."""
        with suppress(BrokenPipeError):
            os.write(self._launcher_fd, b"+")
        os.close(self._launcher_fd)
        nowhere = os.open(os.devnull, os.O_RDWR)
        for fd in range(3):
            os.dup2(nowhere, fd)
        if nowhere > 2:
            os.close(nowhere)


@contextmanager
def pid_file(path: str) -> Iterator[None]:
    """Keep the process ID in a file, if `path` names one. Failing to is worth only a warning."""
    is_written = False
    if path:
        try:
            with open(path, "w", encoding="ascii") as file:
                file.write(f"{os.getpid()}\n")
            is_written = True
        except OSError as error:
            log.warning("Failed to write PID file %s: %s", path, describe(error))
    try:
        yield
    finally:
        if is_written:
            with suppress(OSError):
                os.unlink(path)


def tell_systemd(message: str) -> None:
    """Send a status to the socket that `NOTIFY_SOCKET` names."""
    address = os.environ["NOTIFY_SOCKET"]
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.sendto(message.encode(), "\0" + address[1:] if address.startswith("@") else address)
    except OSError as error:
        log.warning("Could not notify systemd: %s", error)
