"""Timeouts that are short only while a test waits for a failure of its own making to be noticed.

At any other time they would let a stall of the machine pass for a failure.
"""

from contextlib import contextmanager

from tests.support.clusters import NODE_TIMEOUT_MS
from tests.support.sentinels import DOWN_AFTER_MS, NAME

QUICK_DOWN_AFTER_MS = 1000
QUICK_NODE_TIMEOUT_MS = 1500


def set_down_after(sentinels, milliseconds, name=NAME):
    for sentinel in sentinels:
        assert sentinel.call("SENTINEL", "SET", name, "down-after-milliseconds", milliseconds) == "OK"


@contextmanager
def quick_sentinels(sentinels, name=NAME):
    set_down_after(sentinels, QUICK_DOWN_AFTER_MS, name)
    yield
    set_down_after(sentinels, DOWN_AFTER_MS, name)


@contextmanager
def quick_nodes(survivors):
    _set_node_timeout(survivors, QUICK_NODE_TIMEOUT_MS)
    yield
    _set_node_timeout(survivors, NODE_TIMEOUT_MS)


def _set_node_timeout(nodes, milliseconds):
    for node in nodes:
        assert node.call("CONFIG", "SET", "cluster-node-timeout", milliseconds) == "OK"
