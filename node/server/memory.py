"""`used_memory`: an estimate of the resident memory that data and buffers take.

Python's allocator cannot be asked cheaply, so each part keeps count of its own. The interpreter and
the code, which do not grow, are left out; `used_memory_rss` shows the whole.
"""

import os
import resource
import sys
from collections.abc import Callable
from typing import Final

from node.core.node import Node
from node.server.client_buffers import ClientBuffers

_PAGE_BYTES: Final = os.sysconf("SC_PAGE_SIZE")


class MemoryUse:
    def __init__(self, node: Node, clients: ClientBuffers) -> None:
        self._node = node
        self.clients = clients
        self.startup_resident_bytes = resident_bytes()
        self.peak_bytes = 0
        self.by_source: dict[str, int] = {}
        """What each source gave when last measured."""
        self._sources: dict[str, tuple[Callable[[], int], bool]] = {}
        self._counted_bytes = 0
        self._uncounted_bytes = 0
        node.hooks.on_tick.append(self.measure)
        node.hooks.on_reset_stats.append(self._reset_peak)
        node.add_info("memory", self._info)

    def count(self, info_field: str, source: Callable[[], int], *, causes_eviction: bool = True) -> None:
        """Add a part's memory to the total, and to INFO. It is asked at every tick.

        A buffer that evictions themselves fill must not cause more of them.
        """
        self._sources[info_field] = (source, causes_eviction)

    def measure(self) -> None:
        self.clients.measure()
        self._counted_bytes = self._uncounted_bytes = 0
        for name, (source, causes_eviction) in self._sources.items():
            self.by_source[name] = size = source()
            if causes_eviction:
                self._counted_bytes += size
            else:
                self._uncounted_bytes += size
        self.peak_bytes = max(self.peak_bytes, self.used_bytes())

    def limited_bytes(self) -> int:
        """The part of `used_memory` that `maxmemory` applies to."""
        return self._node.keyspace.memory() + self.clients.normal_bytes() + self._counted_bytes

    def used_bytes(self) -> int:
        return self.limited_bytes() + self.clients.replica_bytes + self._uncounted_bytes

    def fragmentation(self) -> tuple[float, int]:
        """Resident memory against the estimate plus the interpreter: their ratio and their difference."""
        expected = self.startup_resident_bytes + self.used_bytes()
        resident = resident_bytes()
        return resident / expected, resident - expected

    def _reset_peak(self) -> None:
        self.peak_bytes = 0

    def _info(self) -> dict[str, object]:
        self.measure()
        config = self._node.config
        used, dataset = self.used_bytes(), self._node.keyspace.memory()
        ratio, excess = self.fragmentation()
        return {
            **_with_human("used_memory", used),
            **_with_human("used_memory_rss", resident_bytes()),
            **_with_human("used_memory_peak", self.peak_bytes),
            "used_memory_peak_perc": f"{percentage(used, self.peak_bytes):.2f}%",
            "used_memory_overhead": used - dataset,
            "used_memory_startup": 0,
            "used_memory_interpreter": self.startup_resident_bytes,
            "used_memory_dataset": dataset,
            "used_memory_dataset_perc": f"{percentage(dataset, used):.2f}%",
            **_with_human("total_system_memory", os.sysconf("SC_PHYS_PAGES") * _PAGE_BYTES),
            **_with_human("maxmemory", config.maxmemory),
            "maxmemory_policy": config.maxmemory_policy,
            "mem_fragmentation_ratio": f"{ratio:.2f}",
            "mem_fragmentation_bytes": excess,
            "mem_not_counted_for_evict": used - self.limited_bytes(),
            "mem_clients_slaves": self.clients.replica_bytes,
            "mem_clients_normal": self.clients.normal_bytes(),
            **self.by_source,
            "mem_allocator": "pymalloc",
            "lazyfree_pending_objects": len(self._node.keyspace.garbage.pending),
            "lazyfreed_objects": self._node.keyspace.garbage.freed,
        }


def resident_bytes() -> int:
    """Where there is no /proc, as on macOS, this is the peak."""
    try:
        with open("/proc/self/statm") as file:
            return int(file.read().split()[1]) * _PAGE_BYTES
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def percentage(part: int, whole: int) -> float:
    return 100 * part / whole if whole else 0.0


def human_size(size_bytes: int) -> str:
    for power, unit in ((50, "P"), (40, "T"), (30, "G"), (20, "M"), (10, "K")):
        if size_bytes >> power:
            return f"{size_bytes / (1 << power):.2f}{unit}"
    return f"{size_bytes}B"


def _with_human(name: str, size_bytes: int) -> dict[str, object]:
    return {name: size_bytes, f"{name}_human": human_size(size_bytes)}
