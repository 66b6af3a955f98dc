"""The sockets on which a server listens for clients, kept in step with its settings."""

import os
import resource
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, Final

from slotwise_kit.config.syntax import ConfigError
from slotwise_kit.net.listeners import listen_tcp, listen_unix
from slotwise_kit.process.log import log
from slotwise_kit.server.server import Server

_RESERVED_FILES: Final = 32


class Listeners:
    def __init__(
        self, server: Server[Any], tls: Callable[[], ssl.SSLContext], publishes_tls: Callable[[], bool]
    ) -> None:
        """Start listening. `publishes_tls` says whether `published-port` speaks TLS. Raises ConfigError."""
        self._server = server
        self._config = config = server.settings
        self._tls = tls
        self._publishes_tls = publishes_tls
        self._own: list[socket.socket] = []
        self._published: list[socket.socket] = []
        config.follow(self._open_own_ports, "bind", "port", "tls-port")
        config.follow(self._open_published_port, "bind", "published-port")
        self._unix_path = config.unixsocket and os.path.abspath(config.unixsocket)
        if self._unix_path:
            server.reactor.listen(
                listen_unix(config.unixsocket, config.unixsocketperm, config.tcp_backlog), server.accept
            )
        self.is_reachable = bool(self._own or self._unix_path)
        self._fit_file_limit(may_lower=True)
        config.watch("maxclients", self._fit_file_limit)

    def remove_socket_file(self) -> None:
        with suppress(FileNotFoundError):
            os.unlink(self._unix_path)

    def _open_own_ports(self) -> None:
        self._close(self._own)
        self._own += self._open(self._config.port, uses_tls=False)
        self._own += self._open(self._config.tls_port, uses_tls=True)

    def _open_published_port(self) -> None:
        self._close(self._published)
        self._published += self._open(self._config.published_port, self._publishes_tls(), published=True)

    def _open(self, port: int, uses_tls: bool, published: bool = False) -> list[socket.socket]:
        try:
            sockets = listen_tcp(self._config.bind, port, self._config.tcp_backlog) if port else []
        except ConfigError as error:
            problem = "published-port:" if published else "Unable to listen on this port."
            raise ConfigError(f"{problem} {error}") from None
        accept = partial(self._server.accept, published=published)
        for sock in sockets:
            self._server.reactor.listen(sock, accept, self._tls if uses_tls else None)
        return sockets

    def _close(self, sockets: list[socket.socket]) -> None:
        while sockets:
            self._server.reactor.stop_listening(sockets.pop())

    def _fit_file_limit(self, may_lower: bool = False) -> None:
        """Raise the process's limit on open files as far as `maxclients` needs."""
        config = self._config
        wanted = config.maxclients + _RESERVED_FILES
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if soft == resource.RLIM_INFINITY or soft >= wanted:
            return
        try:
            reached = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
            resource.setrlimit(resource.RLIMIT_NOFILE, (reached, hard))
        except (OSError, ValueError):
            reached = soft
        if reached < wanted:
            possible = max(reached - _RESERVED_FILES, 1)
            if not may_lower:
                raise ConfigError(
                    "The operating system is not able to handle the specified number of clients, "
                    f"try with {possible}"
                )
            log.warning("maxclients has been reduced to %d to fit the limit on open files.", possible)
            config.store(config.by_name["maxclients"], possible)
