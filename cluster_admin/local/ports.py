"""Checking and choosing ports on the loopback interface."""

import random
import socket
from contextlib import suppress

from cluster_admin.errors import AdminError
from cluster_admin.model.address import LOOPBACK

# Below the ports that the kernel gives to outgoing connections, one of which could otherwise take
# the port of a killed node before it restarts.
FREE_RANGE = range(30_000, 32_768)
MAX_PROBES = 1000


def why_unavailable(port: int) -> str | None:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((LOOPBACK, port))
        except (OSError, OverflowError) as error:
            return getattr(error, "strerror", None) or "There is no such port"
    return None


def claim_port() -> socket.socket:
    """Find a free TCP port, and return a UDP socket that is bound to the same number.

    While that is open no other process is given the port, even if its server has yet to start or is down.
    """
    for _ in range(MAX_PROBES):
        # Not the shared generator: parallel test runs often seed that alike.
        port = random.SystemRandom().choice(FREE_RANGE)
        claim = socket.socket(type=socket.SOCK_DGRAM)
        with suppress(OSError):
            claim.bind((LOOPBACK, port))
            if why_unavailable(port) is None:
                return claim
        claim.close()
    raise AdminError(f"no free port between {FREE_RANGE[0]} and {FREE_RANGE[-1]}")
