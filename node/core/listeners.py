"""The sockets on which a node listens for clients, kept in step with its configuration."""

import os
import resource
import socket
from typing import Final

from node.core.node import Node
from slotwise_kit.config.syntax import ConfigError
from slotwise_kit.net.listeners import ListenError, listen_tcp, listen_unix
from slotwise_kit.process.log import log

_RESERVED_FILES: Final = 32


class Listeners:
    def __init__(self, node: Node) -> None:
        """Start listening. Raises ConfigError."""
        self._node = node
        self._tcp: list[socket.socket] = []
        config = node.config
        node.tls.reload()
        node.configure(self._listen_on_tcp, "bind", "port", "tls-port")
        if config.unixsocket:
            self._listen_on_unix(os.path.abspath(config.unixsocket))
        elif not self._tcp:
            raise ConfigError("Configured to not listen anywhere, exiting.")
        self._fit_file_limit(may_lower=True)
        config.watch("maxclients", self._fit_file_limit)

    def _listen_on_tcp(self) -> None:
        config = self._node.config
        while self._tcp:
            self._node.reactor.stop_listening(self._tcp.pop())
        for port, tls in ((config.port, None), (config.tls_port, self._node.tls.for_clients)):
            try:
                sockets = listen_tcp(config.bind, port, config.tcp_backlog) if port else []
            except ListenError as error:
                raise ConfigError(f"Unable to listen on this port. {error}") from None
            self._tcp += sockets
            for sock in sockets:
                self._node.reactor.listen(sock, self._node.accept, tls)

    def _listen_on_unix(self, path: str) -> None:
        config = self._node.config
        try:
            sock = listen_unix(config.unixsocket, config.unixsocketperm, config.tcp_backlog)
        except ListenError as error:
            raise ConfigError(str(error)) from None
        self._node.reactor.listen(sock, self._node.accept)
        self._node.hooks.on_exit.append(lambda: os.unlink(path) if os.path.exists(path) else None)

    def _fit_file_limit(self, may_lower: bool = False) -> None:
        """Raise the process's limit on open files as far as `maxclients` needs."""
        config = self._node.config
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
