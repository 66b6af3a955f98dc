"""Attaches the parts in this package to a node."""

from node.core.node import Node
from node.server.client_buffers import ClientBuffers
from node.server.client_list import describe_client
from node.server.eviction import Eviction
from node.server.idle_clients import IdleClients
from node.server.info import Info
from node.server.latency import LatencyMonitor
from node.server.memory import MemoryUse
from node.server.metrics import Metrics
from node.server.monitor import Monitors
from node.server.permissions import load_users, rename_commands
from node.server.pulse import Pulse
from node.server.shutdown import Shutdown
from node.server.slowlog import SlowLog
from node.server.tracking import Tracking


def attach_server(node: Node) -> None:
    """Raises ConfigError."""
    rename_commands(node)
    load_users(node)
    node.access.describe_client = describe_client
    node.add_part(Info(node))
    latency = node.add_part(LatencyMonitor(node))
    memory = node.add_part(MemoryUse(node, ClientBuffers(node)))
    node.add_part(Eviction(node, memory, latency))
    node.add_part(SlowLog(node, latency))
    node.add_part(Monitors(node))
    node.add_part(Tracking(node, memory))
    node.add_part(Metrics(node))
    node.add_part(IdleClients(node))
    pulse = node.add_part(Pulse(node))
    node.spawn(node.add_part(Shutdown(node, pulse)).follow_signals)
