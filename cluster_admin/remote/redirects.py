"""MOVED and ASK: how a cluster node sends a client to another."""

from typing import Any, NamedTuple

from slotwise_kit.addresses import Address, split_address
from slotwise_kit.net.link import ReplyError

MAX_REDIRECTS = 16


class Redirect(NamedTuple):
    address: Address
    is_ask: bool
    """Whether it holds for this one command, which must follow ASKING."""


def parse_redirect(reply: Any, sender: Address) -> Redirect | None:
    if not isinstance(reply, ReplyError) or reply.code not in ("MOVED", "ASK"):
        return None
    try:
        _, _, endpoint = str(reply).split()
        host, port = split_address(endpoint)
    except ValueError:
        return None  # A script may return any error text.
    return Redirect(Address(host or sender.host, port), reply.code == "ASK")
