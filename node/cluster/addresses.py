"""Which address of a member a client is given.

A client on `published-port` is outside the cluster's network, such as on a Docker host, and gets each
member's `published-address`. Any other client gets the addresses that the members use among themselves.
"""

import ssl

from node.cluster.protocol.messages import Address
from node.cluster.protocol.topology import Member
from node.core.client import Client
from slotwise_kit.addresses import split_address


def is_published_to(client: Client, member: Member) -> bool:
    return client.published and member.published != ""


def address_for(client: Client, member: Member) -> Address:
    """The member's address, with the port of the kind (TLS or plain) that the client uses as `port`."""
    address = member.address
    if is_published_to(client, member):
        return Address(*split_address(member.published), address.bus_port)
    if address.other_port and _uses_tls(client) != client.config.tls_cluster:
        return Address(address.ip, address.other_port, address.bus_port, address.port)
    return address


def hostname_for(client: Client, member: Member) -> str:
    return "" if is_published_to(client, member) else member.hostname


def endpoint_for(client: Client, member: Member) -> str | None:
    """The host to connect to. None tells the client to use the host that it reached us by."""
    preferred = client.config.cluster_preferred_endpoint_type
    if preferred == "ip" or is_published_to(client, member):
        return address_for(client, member).ip
    return (member.hostname or "?") if preferred == "hostname" else None


def plain_and_tls_ports(client: Client, member: Member) -> tuple[int, int]:
    address = address_for(client, member)
    speaks_tls = client.config.tls_cluster
    if address is not member.address:
        speaks_tls = _uses_tls(client)
    return (address.other_port, address.port) if speaks_tls else (address.port, address.other_port)


def _uses_tls(client: Client) -> bool:
    return isinstance(client.connection.sock, ssl.SSLSocket)
