"""From directives to the protocol's settings."""

import re
from typing import Final

from node.cluster.own_address import client_ports
from node.cluster.protocol import names
from node.cluster.protocol.context import Settings
from node.cluster.protocol.messages import Address
from node.config.directives import Config
from slotwise_kit.addresses import BUS_PORT_OFFSET, MAX_PORT
from slotwise_kit.config.syntax import ConfigError

DIRECTIVES: Final = (
    "port",
    "tls-port",
    "published-address",
    "repl-ping-replica-period",
    "replication-durability",
    "cluster-allow-replica-migration",
    "cluster-allow-stale-promotion",
    "cluster-announce-bus-port",
    "cluster-announce-hostname",
    "cluster-announce-human-nodename",
    "cluster-announce-ip",
    "cluster-announce-port",
    "cluster-announce-tls-port",
    "cluster-manual-failover-timeout",
    "cluster-migration-barrier",
    "cluster-node-timeout",
    "cluster-ping-interval",
    "cluster-replica-no-failover",
    "cluster-replica-validity-factor",
    "cluster-require-full-coverage",
)


def bus_port(config: Config) -> int:
    """The port that the bus listens on. Raises ConfigError."""
    port = config.cluster_port or (config.tls_port if config.tls_cluster else config.port) + BUS_PORT_OFFSET
    if port > MAX_PORT:
        raise ConfigError(
            "The port is too high for the cluster bus, which listens 10000 above it. "
            "Use a port of 55535 or less, or set cluster-port."
        )
    return port


def read_settings(config: Config, listening_bus_port: int) -> Settings:
    """Raises ConfigError for a name that could not be stored in nodes.conf."""
    ip = _checked(config.cluster_announce_ip, names.IP_FIELD, "cluster-announce-ip is not an address")
    port, other_port = client_ports(config)
    return Settings(
        address=Address(ip, port, config.cluster_announce_bus_port or listening_bus_port, other_port),
        hostname=config.cluster_announce_hostname,
        nodename=_checked(config.cluster_announce_human_nodename, names.NODENAME, "invalid node name"),
        published=config.published_address,
        node_timeout_ms=config.cluster_node_timeout,
        ping_interval_ms=config.cluster_ping_interval,
        replication_ping_ms=config.repl_ping_replica_period * 1000,
        manual_failover_timeout_ms=config.cluster_manual_failover_timeout,
        validity_factor=config.cluster_replica_validity_factor,
        migration_barrier=config.cluster_migration_barrier,
        allow_replica_migration=config.cluster_allow_replica_migration,
        require_full_coverage=config.cluster_require_full_coverage,
        no_failover=config.cluster_replica_no_failover,
        allow_stale_promotion=config.cluster_allow_stale_promotion,
        sync_durability=config.replication_durability == "sync",
    )


def _checked(text: str, syntax: re.Pattern[str], complaint: str) -> str:
    if text and not syntax.fullmatch(text):
        raise ConfigError(complaint)
    return text
