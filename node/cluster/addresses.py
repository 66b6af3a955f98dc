"""Which address of a member a client is given.

A client on `published-port` is outside the cluster's network, such as on a Docker host, and gets each
member's `published-address`. Any other client gets the addresses that the members use among themselves.
"""

import socket
import ssl
from collections.abc import Mapping

from node.cluster import settings
from node.cluster.protocol import names
from node.cluster.protocol.messages import Address
from node.cluster.protocol.topology import Member
from node.config.directives import Config
from node.core.client import Client
from node.core.entrance import Entrance
from node.core.node import Node
from node.net.connection import Connection
from node.net.listeners import ListenError, listen_tcp
from node.wire.config_file import ConfigError


def is_published_to(client: Client, member: Member) -> bool:
    return client.published and member.published != ""


def address_for(client: Client, member: Member) -> Address:
    """The member's address, with the port of the kind (TLS or plain) that the client uses as `port`."""
    address = member.address
    if is_published_to(client, member):
        return Address(*names.split_host_and_port(member.published), address.bus_port)
    if address.other_port and _uses_tls(client) != client.node.config.tls_cluster:
        return Address(address.ip, address.other_port, address.bus_port, address.port)
    return address


def hostname_for(client: Client, member: Member) -> str:
    return "" if is_published_to(client, member) else member.hostname


def endpoint_for(client: Client, member: Member) -> str | None:
    """The host to connect to. None tells the client to use the host that it reached us by."""
    preferred = client.node.config.cluster_preferred_endpoint_type
    if preferred == "ip" or is_published_to(client, member):
        return address_for(client, member).ip
    return (member.hostname or "?") if preferred == "hostname" else None


def plain_and_tls_ports(client: Client, member: Member) -> tuple[int, int]:
    address = address_for(client, member)
    speaks_tls = client.node.config.tls_cluster
    if address is not member.address:
        speaks_tls = _uses_tls(client)
    return (address.other_port, address.port) if speaks_tls else (address.port, address.other_port)


class PublishedPort:
    """The second listener. It speaks TLS if the bus does."""

    def __init__(self, node: Node) -> None:
        """Raises ConfigError."""
        self._node = node
        self._sockets: list[socket.socket] = []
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
        if (client := self._node.part(Entrance).admit(connection)) is not None:
            client.published = True


def own_addresses(config: Config, asker: Client | None) -> Mapping[str, object]:
    """INFO fields with which a tool that came by one address finds the other."""
    local_ip = asker.local[0] if asker is not None and asker.local[1] else ""
    ip = config.cluster_announce_ip or local_ip
    return {
        "published_address": config.published_address,
        "internal_host": config.cluster_announce_hostname or ip,
        "internal_ip": ip,
        "internal_port": settings.client_ports(config)[0],
    }


def _uses_tls(client: Client) -> bool:
    return isinstance(client.connection.sock, ssl.SSLSocket)
