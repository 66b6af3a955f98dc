"""The syntax of names from peers, which end up in nodes.conf. Redis: `isValidAuxString` in cluster.c."""

import ipaddress
import random
import re
from typing import Final

NODE_ID: Final = re.compile(r"[0-9a-z]{40}")
HOSTNAME: Final = re.compile(r"[A-Za-z0-9._-]{1,255}")
# Surrogates stand for bytes that are not UTF-8, which a heartbeat could not encode.
NODENAME: Final = re.compile(r"[^\s\x00-\x1f\x7f\ud800-\udfff\"',=\\]{1,255}")
# cluster-announce-ip is often set to a name, which Redis passes on as if it were an address.
IP_FIELD: Final = re.compile(r"[A-Za-z0-9._:%-]{1,45}")


def random_id(source: random.Random) -> str:
    return f"{source.getrandbits(160):040x}"


def is_ip(text: str) -> bool:
    try:
        ipaddress.ip_address(text)
    except ValueError:
        return False
    return IP_FIELD.fullmatch(text) is not None


def is_host(text: str) -> bool:
    """Whether this is an IP address or a name. Digits and dots alone are a mistyped address."""
    return is_ip(text) or (HOSTNAME.fullmatch(text) is not None and not text.replace(".", "").isdigit())
