"""Where this node is reached, from inside its network and from outside. Plain nodes have both too."""

import socket
from collections.abc import Mapping

from node.config.directives import Config
from node.core.client import Client
from node.core.node import Node
from slotwise_kit.config.syntax import ConfigError
from slotwise_kit.net.connection import Connection
from slotwise_kit.net.listeners import ListenError, listen_tcp


def client_ports(config: Config) -> tuple[int, int]:
    """The port that other nodes should use, and then the one of the other kind (TLS or plain)."""
    plain = config.cluster_announce_port or config.port
    tls = config.cluster_announce_tls_port or config.tls_port
    return (tls, plain) if config.tls_cluster else (plain, tls)


def _address_info(config: Config, asker: Client | None) -> Mapping[str, object]:
    """INFO fields with which a tool that came by one address finds the other."""
    local_ip = asker.local[0] if asker is not None and asker.local[1] else ""
    ip = config.cluster_announce_ip or local_ip
    return {
        "published_address": config.published_address,
        "internal_host": config.cluster_announce_hostname or ip,
        "internal_ip": ip,
        "internal_port": client_ports(config)[0],
    }


class PublishedPort:
    """The second listener. It speaks TLS if the bus does."""

    def __init__(self, node: Node) -> None:
        """Raises ConfigError."""
        self._node = node
        self._sockets: list[socket.socket] = []
        node.add_info("cluster", lambda: _address_info(node.config, node.current_client))
        node.configure(self._listen, "published-port", "bind")

    def _listen(self) -> None:
        node, config = self._node, self._node.config
        while self._sockets:
            node.reactor.stop_listening(self._sockets.pop())
        try:
            if config.published_port:
                self._sockets = listen_tcp(config.bind, config.published_port, config.tcp_backlog)
        except ListenError as error:
            raise ConfigError(f"published-port: {error}") from None
        for sock in self._sockets:
            node.reactor.listen(sock, self._accept, node.tls.for_clients if config.tls_cluster else None)

    def _accept(self, connection: Connection) -> None:
        self._node.accept(connection, published=True)
