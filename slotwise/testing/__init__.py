"""Real nodes, sentinel groups and clusters for tests, on free loopback ports.

Each context manager ends its processes and removes its files on exit. The processes also end if
the test run is killed. Every call blocks, and may be made from async tests too.
"""

from cluster_admin.errors import AdminError as Error
from slotwise.testing.clusters import Cluster, cluster
from slotwise.testing.groups import SentinelGroup, sentinel_group
from slotwise.testing.nodes import Node, node

__all__ = ["Cluster", "Error", "Node", "SentinelGroup", "cluster", "node", "sentinel_group"]
