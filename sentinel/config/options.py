"""The directives of sentinel.conf that concern the process: where it listens, logs and lets clients in."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Final

from sentinel.config import values
from sentinel.core.address import MAX_PORT
from slotwise_kit.config.syntax import Line
from slotwise_kit.net import tls

WRONG_COUNT: Final = "wrong number of arguments"
_TYPO_SIMILARITY: Final = 0.88


@dataclass
class Options:
    """Each attribute is the directive of that name."""

    port: int = 26379
    bind: tuple[str, ...] = ("*", "-::*")
    tls_port: int = 0
    tls_replication: bool = False
    published_port: int = 0
    published_address: str = ""
    metrics_port: int = 0
    metrics_bind: tuple[str, ...] = ("127.0.0.1",)
    unixsocket: str = ""
    unixsocketperm: int = 0
    tcp_backlog: int = 511
    tcp_keepalive: int = 300
    timeout: int = 0
    maxclients: int = 10_000
    protected_mode: bool = False
    dir: str = "."
    daemonize: bool = False
    supervised: str = "no"
    pidfile: str = ""
    logfile: str = ""
    loglevel: str = "notice"
    requirepass: str = ""
    aclfile: str = ""
    acllog_max_len: int = 128
    acl_pubsub_default: str = "resetchannels"

    tls_settings: dict[str, str] = field(default_factory=dict)
    user_lines: list[Line] = field(default_factory=list)
    rename_lines: list[Line] = field(default_factory=list)
    # Directives of a node. Redis accepts them in a sentinel's file, so such files exist.
    ignored_names: list[str] = field(default_factory=list)

    @property
    def peer_port(self) -> int:
        """The port for other sentinels, which dial it in the way that this one dials theirs."""
        return self.tls_port if self.tls_replication and self.tls_port else self.port or self.tls_port


_PARSERS: Final[dict[str, values.Parser]] = {
    "port": values.number(0, MAX_PORT),
    "tls-port": values.number(0, MAX_PORT),
    "tls-replication": values.switch,
    "published-port": values.number(0, MAX_PORT),
    "published-address": str,
    "metrics-port": values.number(0, MAX_PORT),
    "unixsocket": values.path,
    "unixsocketperm": lambda text: int(text, 8) & 0o777,
    "tcp-backlog": values.number(0, 2**31 - 1),
    "tcp-keepalive": values.number(0, 2**31 - 1),
    "timeout": values.number(0),
    "maxclients": values.number(1),
    "protected-mode": values.switch,
    "dir": values.path,
    "daemonize": values.switch,
    "supervised": values.choice("no", "systemd", "auto"),
    "pidfile": values.path,
    "logfile": values.path,
    "loglevel": values.log_level,
    "requirepass": str,
    "aclfile": values.path,
    "acllog-max-len": values.number(0),
    "acl-pubsub-default": values.choice("allchannels", "resetchannels"),
}
_KNOWN: Final = (
    *_PARSERS,
    *tls.DIRECTIVES,
    "bind",
    "metrics-bind",
    "user",
    "rename-command",
    "sentinel",
    "include",
)


def read_options(lines: Iterable[Line]) -> Options:
    """Apply every line but the `sentinel` ones. Raises ConfigError."""
    options = Options()
    for line in lines:
        if line.name != "sentinel":
            _apply(options, line)
    if options.aclfile and options.user_lines:
        raise options.user_lines[0].error("users go either in the config file or in the aclfile, not both")
    options.dir = os.path.abspath(options.dir)
    return options


def _apply(options: Options, line: Line) -> None:
    name, count = line.name, len(line.values)
    if name in _PARSERS and count == 1:
        try:
            setattr(options, name.replace("-", "_"), _PARSERS[name](line.values[0]))
        except ValueError as error:
            raise line.error(str(error)) from None
    elif name in tls.DIRECTIVES and count:
        options.tls_settings[name] = " ".join(line.values)
    elif name in ("bind", "metrics-bind") and count:
        setattr(options, name.replace("-", "_"), tuple(" ".join(line.values).split()))
    elif name == "user" and count:
        options.user_lines.append(line)
    elif name == "rename-command" and count == 2:
        options.rename_lines.append(line)
    elif name in _KNOWN:
        raise line.error(WRONG_COUNT)
    elif name not in options.ignored_names:
        _refuse_typo(line)
        options.ignored_names.append(name)


def _refuse_typo(line: Line) -> None:
    """Ignoring a mistyped `requirepass` would leave the sentinel open."""
    import difflib

    if close := difflib.get_close_matches(line.name[:100], _KNOWN, n=1, cutoff=_TYPO_SIMILARITY):
        raise line.without_values().error(f"Bad directive. Did you mean '{close[0]}'?")
