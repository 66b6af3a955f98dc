"""What `rebalance` can even out, beside the number of slots."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from cluster_admin.model.sizes import format_bytes

Amounts = Mapping[int, int]
"""By slot. One that is left out has none."""


@dataclass(frozen=True)
class Measure:
    name: str
    default_threshold_percent: float
    """Wide enough that the ordinary drift of the measure moves nothing."""
    format: Callable[[float], str]


KEYS = Measure("keys", 2, lambda count: f"{count:,.0f} keys")
MEMORY = Measure("memory", 2, format_bytes)
LOAD = Measure("load", 10, lambda cpu_us: f"{cpu_us / 1000:,.1f} ms of CPU")
MEASURES = {measure.name: measure for measure in (KEYS, MEMORY, LOAD)}
