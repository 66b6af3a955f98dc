"""Ports that no other test, in this process or another, will be given."""

import errno
import fcntl
import random
import socket
import tempfile
from pathlib import Path

BUS_OFFSET = 10000
# Both a port and its bus port lie below the range that kernels use for outgoing connections.
_FIRST, _LAST = 10000, 19999

# Byte n of this file is locked while port n is taken, so a server can be down without losing its port.
_locks = (Path(tempfile.gettempdir()) / f"slotwise-test-ports-{Path.home().name}").open("a")
_taken = set()


def reserve_ports(count=1):
    """Return the first of `count` consecutive free ports, whose bus ports are free too."""
    for _ in range(1000):
        first = random.SystemRandom().randint(_FIRST, _LAST - count)
        ports = range(first, first + count)
        if _taken.isdisjoint(ports) and all(_is_free(port) and _is_free(port + BUS_OFFSET) for port in ports):
            try:
                fcntl.lockf(_locks, fcntl.LOCK_EX | fcntl.LOCK_NB, count, first)
            except OSError as error:
                if error.errno not in (errno.EACCES, errno.EAGAIN):
                    raise
            else:
                _taken.update(ports)
                return first
    raise RuntimeError("found no free ports")


def _is_free(port):
    with socket.socket() as probe:
        try:
            probe.bind(("127.0.0.1", port))
        except OSError:
            return False
    return True
