"""Addresses, and the IPs of their host names. Redis: `createSentinelAddr` in sentinel.c."""

import ipaddress
from functools import lru_cache
from typing import Final

from slotwise_kit.addresses import MAX_PORT, Address

MAX_HOST_LENGTH: Final = 255
MIN_LOOKUP_INTERVAL_MS: Final = 1000


@lru_cache(maxsize=4096)
def is_ip(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


def parse_count(text: str) -> int | None:
    """Read a number that fits in 63 bits and has nothing but digits."""
    if text.isascii() and text.isdigit() and len(text) <= 19 and int(text) < 2**63:
        return int(text)
    return None


def is_word(text: str) -> bool:
    """Whether the text can stand as one field of a hello message, an event or an INFO line."""
    return bool(text) and text.isprintable() and " " not in text and "," not in text


def parse_address(host: str, port: str) -> Address | None:
    number = parse_count(port)
    if not number or number > MAX_PORT or len(host) > MAX_HOST_LENGTH or not is_word(host):
        return None
    return Address(host, number)


def parse_endpoint(text: str) -> Address | None:
    """Read `host:port`, with or without brackets around an IPv6 host."""
    host, _, port = text.rpartition(":")
    return parse_address(host.strip("[]"), port)


class Names:
    """The last IP address of each host name.

    Lookups happen elsewhere and nothing waits for them, so slow DNS delays no decision. A name that
    stops resolving keeps its last address, so its node is still recognised, and is failed over.
    """

    def __init__(self) -> None:
        self._ips: dict[str, str] = {}
        self._asked_ms: dict[str, int] = {}

    def ip(self, host: str) -> str | None:
        return self._ips.get(host) or (host if is_ip(host) else None)

    def learn(self, host: str, ip: str) -> None:
        self._ips[host] = ip

    def claim_lookup(self, host: str, now_ms: int) -> bool:
        """Whether the caller should look the name up now."""
        asked_ms = self._asked_ms.get(host)
        if is_ip(host) or (asked_ms is not None and now_ms - asked_ms < MIN_LOOKUP_INTERVAL_MS):
            return False
        self._asked_ms[host] = now_ms
        return True

    def same(self, one: Address, other: Address | None) -> bool:
        if other is None or one.port != other.port:
            return False
        if one.host == other.host:
            return True
        return self._ips.get(one.host, one.host).lower() == self._ips.get(other.host, other.host).lower()
