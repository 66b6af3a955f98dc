"""`metrics-port`: offers a server's INFO to Prometheus."""

from collections.abc import Callable, Mapping
from typing import Any

from slotwise_kit.metrics.endpoint import MetricsEndpoint
from slotwise_kit.server.info import section_fields
from slotwise_kit.server.server import Server


class Metrics:
    def __init__(self, server: Server[Any]) -> None:
        """Raises ConfigError."""
        self._server = server
        self.sources: list[Callable[[], Mapping[str, object]]] = []
        """Of fields that INFO lacks, such as those of CLUSTER INFO."""
        endpoint, settings = MetricsEndpoint(server.reactor, self._fields), server.settings
        settings.follow(
            lambda: endpoint.listen(settings.metrics_bind, settings.metrics_port),
            "metrics-port",
            "metrics-bind",
        )

    def _fields(self) -> dict[str, object]:
        fields: dict[str, object] = {}
        for section in self._server.info_sources:
            if section != "latencystats":
                fields |= section_fields(self._server, section)
        for read in self.sources:
            fields.update(read())
        return fields
