"""Named settings, as both sentinel.conf and the SENTINEL commands read and write them."""

import os
import re
from collections.abc import Callable
from typing import Any, Final, NamedTuple

from sentinel.core.address import is_word
from slotwise_kit.addresses import MAX_PORT
from slotwise_kit.config.kinds import Integer, parse_switch
from slotwise_kit.config.syntax import ConfigError

Parser = Callable[[str], Any]
"""Raises ConfigError."""

MAX_NUMBER: Final = 2**53


def number(low: int, high: int = MAX_NUMBER) -> Parser:
    """Unlike a node's numbers, these may have leading zeros."""
    kind = Integer(low, "", low=low, high=high)
    return lambda text: kind.parse_word(re.sub("^0+(?=[0-9])", "", text))


def _host(text: str) -> str:
    if text and not is_word(text):
        raise ConfigError("a host has no spaces, commas or control characters")
    return text


def _script(title: str) -> Parser:
    def parse(text: str) -> str:
        if text and not (os.path.isfile(text) and os.access(text, os.X_OK)):
            raise ConfigError(f"{title} script seems non existing or non executable")
        return text

    return parse


def show(value: object) -> str:
    return ("yes" if value else "no") if isinstance(value, bool) else str(value)


class Setting(NamedTuple):
    attribute: str
    parse: Parser


# Attributes of `GroupSettings`.
GROUP_SETTINGS: Final = {
    "quorum": Setting("quorum", number(1)),
    "down-after-milliseconds": Setting("down_after_ms", number(1)),
    "failover-timeout": Setting("failover_timeout_ms", number(1)),
    "parallel-syncs": Setting("parallel_syncs", number(1)),
    "master-reboot-down-after-period": Setting("reboot_down_after_ms", number(0)),
    "allow-stale-promotion": Setting("allow_stale_promotion", parse_switch),
    "auth-user": Setting("auth_user", str),
    "auth-pass": Setting("auth_pass", str),
    "notification-script": Setting("notification_script", _script("Notification")),
    "client-reconfig-script": Setting("client_reconfig_script", _script("Client reconfiguration")),
}

# Attributes of `Settings` that SENTINEL CONFIG can change, in the order that it lists them.
LIVE_SETTINGS: Final = {
    "resolve-hostnames": Setting("resolve_hostnames", parse_switch),
    "announce-hostnames": Setting("announce_hostnames", parse_switch),
    "announce-ip": Setting("announce_ip", _host),
    "announce-port": Setting("announce_port", number(0, MAX_PORT)),
    "sentinel-user": Setting("sentinel_user", str),
    "sentinel-pass": Setting("sentinel_pass", str),
}
GLOBAL_SETTINGS: Final = {
    **LIVE_SETTINGS,
    "deny-scripts-reconfig": Setting("deny_scripts_reconfig", parse_switch),
}
