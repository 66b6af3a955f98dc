"""`metrics-port`: offers a node's INFO to Prometheus."""

from collections.abc import Callable, Mapping

from node.core.node import Node
from node.server.info import gather
from slotwise_kit.metrics.endpoint import MetricsEndpoint


class Metrics:
    def __init__(self, node: Node) -> None:
        """Raises ConfigError."""
        self._node = node
        self.sources: list[Callable[[], Mapping[str, object]]] = []
        """Of fields that INFO lacks, such as those of CLUSTER INFO."""
        endpoint, config = MetricsEndpoint(node.reactor, self._fields), node.config
        config.follow(
            lambda: endpoint.listen(config.metrics_bind, config.metrics_port), "metrics-port", "metrics-bind"
        )

    def _fields(self) -> dict[str, object]:
        sections = [sources for name, sources in self._node.info_sources.items() if name != "latencystats"]
        return gather(source for sources in (*sections, self.sources) for source in sources)
