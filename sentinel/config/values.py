"""Named settings, as both sentinel.conf and the SENTINEL commands read and write them."""

import os
from collections.abc import Callable
from typing import Any, Final, NamedTuple

from sentinel.core.address import MAX_PORT, is_word, parse_count
from slotwise_kit.process.log import LEVELS

Parser = Callable[[str], Any]


MAX_NUMBER: Final = 2**53


def number(low: int, high: int = MAX_NUMBER) -> Parser:
    def parse(text: str) -> int:
        value = parse_count(text)
        if value is None or not low <= value <= high:
            raise ValueError(f"the value must be a whole number from {low} to {high}")
        return value

    return parse


def choice(*allowed: str) -> Parser:
    def parse(text: str) -> str:
        if text.lower() not in allowed:
            raise ValueError(f"the value must be one of: {', '.join(allowed)}")
        return text.lower()

    return parse


def switch(text: str) -> bool:
    return bool(choice("yes", "no")(text) == "yes")


def path(text: str) -> str:
    if "\0" in text:
        raise ValueError("a path must not contain a NUL byte")
    return text


def _host(text: str) -> str:
    if text and not is_word(text):
        raise ValueError("a host has no spaces, commas or control characters")
    return text


def _script(title: str) -> Parser:
    def parse(text: str) -> str:
        if text and not (os.path.isfile(path(text)) and os.access(text, os.X_OK)):
            raise ValueError(f"{title} script seems non existing or non executable")
        return text

    return parse


def show(value: object) -> str:
    return ("yes" if value else "no") if isinstance(value, bool) else str(value)


class Setting(NamedTuple):
    attribute: str
    parse: Parser


log_level: Final = choice(*LEVELS)

# Attributes of `GroupSettings`.
GROUP_SETTINGS: Final = {
    "quorum": Setting("quorum", number(1)),
    "down-after-milliseconds": Setting("down_after_ms", number(1)),
    "failover-timeout": Setting("failover_timeout_ms", number(1)),
    "parallel-syncs": Setting("parallel_syncs", number(1)),
    "master-reboot-down-after-period": Setting("reboot_down_after_ms", number(0)),
    "allow-stale-promotion": Setting("allow_stale_promotion", switch),
    "auth-user": Setting("auth_user", str),
    "auth-pass": Setting("auth_pass", str),
    "notification-script": Setting("notification_script", _script("Notification")),
    "client-reconfig-script": Setting("client_reconfig_script", _script("Client reconfiguration")),
}

# Attributes of `Settings` that SENTINEL CONFIG can change, in the order that it lists them.
LIVE_SETTINGS: Final = {
    "resolve-hostnames": Setting("resolve_hostnames", switch),
    "announce-hostnames": Setting("announce_hostnames", switch),
    "announce-ip": Setting("announce_ip", _host),
    "announce-port": Setting("announce_port", number(0, MAX_PORT)),
    "sentinel-user": Setting("sentinel_user", str),
    "sentinel-pass": Setting("sentinel_pass", str),
}
GLOBAL_SETTINGS: Final = {**LIVE_SETTINGS, "deny-scripts-reconfig": Setting("deny_scripts_reconfig", switch)}
