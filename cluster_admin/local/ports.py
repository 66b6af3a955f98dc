"""Checking and choosing ports on the loopback interface."""

import random
import socket

from cluster_admin.errors import AdminError
from cluster_admin.model.address import LOOPBACK

BUS_PORT_OFFSET = 10000
# Below the ports that the kernel gives to outgoing connections, one of which could otherwise take
# the port of a killed node before it restarts.
FREE_RANGE = range(10_000, 16_000)
MAX_PROBES = 1000

_handed_out: set[int] = set()


def why_unavailable(port: int) -> str | None:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((LOOPBACK, port))
        except (OSError, OverflowError) as error:
            return getattr(error, "strerror", None) or "There is no such port"
    return None


def free_port() -> int:
    """A port that is free now, and that this process has not been given lately."""
    if len(_handed_out) > len(FREE_RANGE) // 2:
        _handed_out.clear()
    for _ in range(MAX_PROBES):
        # Not the shared generator: parallel test runs often seed that alike.
        port = random.SystemRandom().choice(FREE_RANGE)
        if port not in _handed_out and why_unavailable(port) is None:
            _handed_out.add(port)
            return port
    raise AdminError(f"no free port between {FREE_RANGE.start} and {FREE_RANGE.stop}")
