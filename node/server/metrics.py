"""`metrics-port`: offers a node's INFO to Prometheus."""

from collections.abc import Callable, Mapping

from node.core.node import Node
from node.server.info import gather
from slotwise_kit.config.syntax import ConfigError
from slotwise_kit.metrics.endpoint import MetricsEndpoint
from slotwise_kit.net.listeners import ListenError


class Metrics:
    def __init__(self, node: Node) -> None:
        """Raises ConfigError."""
        self._node = node
        self.sources: list[Callable[[], Mapping[str, object]]] = []
        """Of fields that INFO lacks, such as those of CLUSTER INFO."""
        self._endpoint = MetricsEndpoint(node.reactor, self._fields)
        node.configure(self._listen, "metrics-port", "metrics-bind")

    def _listen(self) -> None:
        config = self._node.config
        try:
            self._endpoint.listen(config.metrics_bind, config.metrics_port)
        except ListenError as error:
            raise ConfigError(str(error)) from None

    def _fields(self) -> dict[str, object]:
        sections = [sources for name, sources in self._node.info_sources.items() if name != "latencystats"]
        return gather(source for sources in (*sections, self.sources) for source in sources)
