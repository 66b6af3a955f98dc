"""Attaches the cluster's parts to a node."""

from node.cluster.migration.arrivals import Arrivals
from node.cluster.migration.migrator import Migrator
from node.cluster.own_address import PublishedPort, address_info, check_published_address
from node.core.node import Node
from node.replication.manager import Replication
from slotwise_kit.config.syntax import ConfigError


def attach_cluster(node: Node) -> None:
    """Add what every node has, and in cluster mode the rest. Raises ConfigError."""
    config = node.config
    node.add_part(Migrator(node))
    node.configure(lambda: check_published_address(config), "published-address")
    node.add_info("cluster", lambda: address_info(config, node.current_client))
    node.add_part(PublishedPort(node))
    if not config.cluster_enabled:
        node.add_info("memory", lambda: {"mem_cluster_links": 0})
        node.add_part(Arrivals(node, None))
        return
    if config.replicaof is not None:
        raise ConfigError("replicaof directive not allowed in cluster mode")
    from node.cluster.service import Cluster  # Other nodes start sooner without it.

    cluster, durability = node.add_part(Cluster(node)), node.part(Replication).durability
    node.add_part(Arrivals(node, cluster.topology))
    cluster.machine.handover.obstacle = lambda replica: durability.obstacle_to_handover(
        (replica.address.ip, replica.address.port)
    )
