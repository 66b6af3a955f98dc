"""Where this node is reached, from inside its network and from outside. Plain nodes have both too."""

from collections.abc import Mapping

from node.config.directives import Config
from node.core.client import Client


def client_ports(config: Config) -> tuple[int, int]:
    """The port that other nodes should use, and then the one of the other kind (TLS or plain)."""
    plain = config.cluster_announce_port or config.port
    tls = config.cluster_announce_tls_port or config.tls_port
    return (tls, plain) if config.tls_cluster else (plain, tls)


def address_info(config: Config, asker: Client | None) -> Mapping[str, object]:
    """INFO fields with which a tool that came by one address finds the other."""
    local_ip = asker.local[0] if asker is not None and asker.local[1] else ""
    ip = config.cluster_announce_ip or local_ip
    return {
        "published_address": config.published_address,
        "internal_host": config.cluster_announce_hostname or ip,
        "internal_ip": ip,
        "internal_port": client_ports(config)[0],
    }
