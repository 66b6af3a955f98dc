"""HOST:PORT, as operators and servers write it."""

import ipaddress
from typing import NamedTuple

from cluster_admin.errors import AdminError

MAX_PORT = 65535
LOOPBACK = "127.0.0.1"


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def split_address(text: str) -> Address:
    """Split an address that a server wrote: the host may be empty, or IPv6 without brackets."""
    host, _, port = text.rpartition(":")
    return Address(host.strip("[]"), int(port))


def parse_address(text: str) -> Address:
    """Check and split an address that an operator wrote."""
    host, _, port = text.rpartition(":")
    host = host.strip("[]")
    if not host or not (port.isascii() and port.isdigit() and len(port) <= 5 and 0 < int(port) <= MAX_PORT):
        raise AdminError(f"{text!r} is not HOST:PORT")
    return Address(host, int(port))


def parse_addresses(text: str) -> list[Address]:
    """Parse a list that is separated by commas or spaces."""
    return [parse_address(word) for word in text.replace(",", " ").split()]


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
