"""The directives of sentinel.conf that concern the process: those of every server.

They are read as a node reads them, with one exception. Release 0.1.0 read them more loosely, and each file
that it started with must still start a sentinel. Such a line keeps the meaning that it had, with a warning.
"""

import os
from contextlib import suppress
from typing import Any, Final, TypeVar

from sentinel.config.values import number
from slotwise_kit.config.directives import ServerConfig
from slotwise_kit.config.kinds import Directive, Integer, Switch
from slotwise_kit.config.loader import STATEMENTS, Loader, matching_files
from slotwise_kit.config.special_kinds import Addresses, OutputLimit, OutputLimits
from slotwise_kit.config.syntax import ConfigError, Line, nearest_name
from slotwise_kit.net import tls

T = TypeVar("T")

_TYPO_SIMILARITY: Final = 0.88
# What 0.1.0 knew, and so could refuse. It passed over any other directive, whatever its values.
_CHECKED: Final = (
    *("port", "bind", "tls-port", "tls-replication", "published-port", "published-address", *tls.DIRECTIVES),
    *("metrics-port", "metrics-bind", "unixsocket", "unixsocketperm", "tcp-backlog", "tcp-keepalive"),
    *("timeout", "maxclients", "protected-mode", "requirepass", "aclfile", "acllog-max-len"),
    *("acl-pubsub-default", "dir", "daemonize", "supervised", "pidfile", "logfile", "loglevel"),
)


class Options(ServerConfig):
    def __init__(self) -> None:
        super().__init__()
        self.port = 26379
        self.protected_mode = False
        # No request to a sentinel, and no reply from one, has a reason to come near these.
        self.client_query_buffer_limit = 4 << 20
        output_limit = OutputLimit(32 << 20, 0, 0)
        self.client_output_buffer_limit = OutputLimits(normal=output_limit, pubsub=output_limit)

    @property
    def peer_port(self) -> int:
        """The port for other sentinels, which dial it in the way that this one dials theirs."""
        return self.tls_port if self.tls_replication and self.tls_port else self.port or self.tls_port


class OptionsLoader(Loader[Options]):
    """Passes over the `sentinel` lines, which `state.restore` reads."""

    def __init__(self) -> None:
        super().__init__(Options())
        self._dir_error: ConfigError | None = None

    def finish(self) -> Options:
        options = super().finish()
        if self._dir_error is not None and not os.path.isdir(options.dir):
            raise self._dir_error
        if names := ", ".join(options.ignored_names):
            options.warnings.append(f"These directives have no effect on a sentinel: {names}")
        return options

    def refuse(self, error: ConfigError) -> None:
        self.config.warnings.append(f"A node would refuse this. {error}")

    def read_value(self, directive: Directive[Any], line: Line) -> Any:
        try:
            value = super().read_value(directive, line)
        except ConfigError as error:
            value = (
                _loose_value(directive, line) if line.name in _CHECKED else self.config.value_of(directive)
            )
            if value is None:
                raise
            if line.name == "dir":
                self._dir_error = error
            self.refuse(error)
        if line.name == "dir" and os.path.isdir(former := os.path.realpath(os.path.abspath(line.values[0]))):
            return self._keep_former(line, value, former)  # The saved state may be there.
        return value

    def find_included(self, line: Line) -> list[str]:
        found, former = super().find_included(line), matching_files(line, self.config.start_folder)
        is_same = list(map(os.path.realpath, found)) == list(map(os.path.realpath, former))
        return found if is_same or not former else self._keep_former(line, found, former)

    def take_unknown(self, line: Line) -> None:
        """Redis accepts a node's directives in this file. But ignoring `requirpass` would leave it open."""
        if line.name == "sentinel":
            return
        if suggestion := nearest_name(line.name, (*_CHECKED, *STATEMENTS, "sentinel"), _TYPO_SIMILARITY):
            raise line.without_values().error(f"Bad directive or wrong number of arguments.{suggestion}")
        self.note_ignored(line.name)

    def _keep_former(self, line: Line, value: T, former: T) -> T:
        if value != former:
            problem = "a sentinel looks for this path from where it was started, a node from 'dir'"
            self.config.warnings.append(str(line.error(f"{problem}. Make it absolute.")))
        return former


def _loose_value(directive: Directive[Any], line: Line) -> object:
    """What 0.1.0 made of a line that a node refuses, or None if it refused it too."""
    name, text = line.name, " ".join(line.values)
    if not line.values:
        return None
    if isinstance(directive, Addresses):
        return tuple(text.split())
    if name in tls.DIRECTIVES:  # `TlsContexts` checks these, if TLS is on.
        return False if isinstance(directive, Switch) else text
    if len(line.values) > 1:
        return None
    if name == "published-address":
        return text
    if name == "dir" and "\0" not in text:  # It need not exist, if a later line replaces it.
        return os.path.realpath(os.path.abspath(text))
    with suppress(ConfigError, ValueError):
        if name == "unixsocketperm":
            return int(text, 8) & 0o777
        if isinstance(directive, Integer):
            value = number(directive.low)(text)
            return (
                min(value, directive.high)
                if name in ("timeout", "maxclients")
                else directive.within_bounds(value)
            )
    return None
