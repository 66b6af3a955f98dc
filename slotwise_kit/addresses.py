"""Hosts and ports."""

import re
from typing import Final, NamedTuple

MAX_PORT: Final = 65535
BUS_PORT_OFFSET: Final = 10000  # How far above its client port a cluster node's bus listens by default.
HOST_AND_PORT: Final = re.compile(r"[A-Za-z0-9._:\[\]-]{1,255}:[0-9]{1,5}")


class Address(NamedTuple):
    """Where a process listens. The host is kept as it was given, an IP address or a name."""

    host: str
    port: int

    def __str__(self) -> str:
        return format_address(self.host, self.port)


def format_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def split_address(text: str) -> Address:
    """Split an address that a server wrote: the host may be empty, or IPv6 without brackets."""
    host, _, port = text.rpartition(":")
    return Address(host.strip("[]"), int(port))
