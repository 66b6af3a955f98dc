"""The node's TLS contexts, kept in step with its configuration."""

import ssl

from node.config.directives import Config
from slotwise_kit.net.tls import DIRECTIVES, TlsContexts


class Tls:
    """Ask for a context at each connection: CONFIG SET can replace a certificate while the node runs."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._contexts: TlsContexts | None = None
        for name in (*DIRECTIVES, "tls-port", "tls-replication", "tls-cluster"):
            config.watch(name, self.reload)

    def reload(self) -> None:
        """Read the files again, if anything uses TLS. Raises ConfigError, keeping the old contexts."""
        config = self._config
        if config.tls_port or config.tls_replication or config.tls_cluster:
            self._contexts = TlsContexts({name: config.shown(name) for name in DIRECTIVES})

    def for_clients(self) -> ssl.SSLContext:
        return self._loaded().for_clients

    def for_bus(self) -> ssl.SSLContext:
        return self._loaded().for_bus

    def to_primary(self) -> ssl.SSLContext | None:
        return self._loaded().outbound if self._config.tls_replication else None

    def to_cluster(self) -> ssl.SSLContext | None:
        """For the bus and for MIGRATE."""
        return self._loaded().outbound if self._config.tls_cluster else None

    def _loaded(self) -> TlsContexts:
        assert self._contexts is not None
        return self._contexts
