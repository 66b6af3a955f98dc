"""Hosts and ports."""

from typing import Final, NamedTuple

MAX_PORT: Final = 65535
BUS_PORT_OFFSET: Final = 10000  # How far above its client port a cluster node's bus listens by default.


class Address(NamedTuple):
    """Where a process listens. The host is kept as it was given, an IP address or a name."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"
