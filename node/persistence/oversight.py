"""Ties persistence to the parts that oversee a node: shutdown, memory accounting and the latency monitor."""

from node.persistence.service import Persistence
from node.server.latency import LatencyMonitor
from node.server.memory import MemoryUse
from node.server.shutdown import Options, Shutdown


def oversee_persistence(persistence: Persistence) -> None:
    node = persistence.node
    latency = node.part(LatencyMonitor)

    def store(options: Options) -> bool:
        return persistence.prepare_shutdown("save" in options if options & {"save", "nosave"} else None)

    def unwritten_bytes() -> int:
        appender = persistence.aof.feed.appender
        return 0 if appender is None else len(appender.unwritten)

    node.part(Shutdown).before_exit.append(store)
    node.part(MemoryUse).count("mem_aof_buffer", unwritten_bytes, causes_eviction=False)
    persistence.children.on_fork.append(lambda _, pause_us: latency.record("fork", pause_us / 1e6))
