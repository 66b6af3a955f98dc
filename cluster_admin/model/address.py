"""HOST:PORT, as operators and servers write it."""

import ipaddress

from cluster_admin.errors import AdminError
from slotwise_kit.addresses import MAX_PORT, Address

LOOPBACK = "127.0.0.1"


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
