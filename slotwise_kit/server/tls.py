"""A server's TLS contexts, kept in step with its settings."""

import ssl

from slotwise_kit.config.directives import ServerConfig
from slotwise_kit.net.tls import DIRECTIVES, TlsContexts


class Tls:
    """Ask for a context at each connection: CONFIG SET can replace a certificate while the server runs."""

    def __init__(self, config: ServerConfig, *switches: str) -> None:
        """`switches` names the program's own directives that turn TLS on."""
        self._config = config
        self._switches = ("tls-port", "tls-replication", *switches)
        self._contexts: TlsContexts | None = None
        for name in (*DIRECTIVES, *self._switches):
            config.watch(name, self.reload)

    def reload(self) -> None:
        """Read the files again, if anything uses TLS. Raises ConfigError, keeping the old contexts."""
        config = self._config
        if any(config.value_of(config.by_name[name]) for name in self._switches):
            self._contexts = TlsContexts({name: config.shown(name) for name in DIRECTIVES})

    def for_clients(self) -> ssl.SSLContext:
        return self._loaded().for_clients

    def for_bus(self) -> ssl.SSLContext:
        return self._loaded().for_bus

    def outbound(self, is_on: bool) -> ssl.SSLContext | None:
        """For a link that `tls-replication` or its like has turned TLS on for."""
        return self._loaded().outbound if is_on else None

    def _loaded(self) -> TlsContexts:
        assert self._contexts is not None
        return self._contexts
