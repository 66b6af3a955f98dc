"""The tests of this folder share two clusters of one shape, ours and Valkey's."""

from typing import NamedTuple

import pytest

from tests.support.clusters import replicate, start_nodes, wait_until_settled, write_replicated
from tests.support.moves import hold_moves, move_slots
from tests.support.servers import Server, Servers

OPTIONS = ("--cluster-slot-stats-enabled", "yes", "--cluster-allow-replica-migration", "no")
LAST_SLOT = 16383


class Nodes(NamedTuple):
    primary: Server
    replica: Server
    other: Server  # A primary with the last slot alone.


@pytest.fixture(scope="package")
def clusters(tmp_path_factory):
    with Servers(tmp_path_factory.mktemp("servers")) as servers:
        started = start_nodes(servers, ["slotwise"] * 3 + ["valkey"] * 3, *OPTIONS, "--appendonly", "yes")
        both = Nodes(*started[:3]), Nodes(*started[3:])
        for nodes in both:
            assert nodes.primary.call("CLUSTER", "ADDSLOTSRANGE", 0, LAST_SLOT - 1) == "OK"
            assert nodes.other.call("CLUSTER", "ADDSLOTS", LAST_SLOT) == "OK"
            for epoch, node in enumerate(nodes, 1):
                assert node.call("CLUSTER", "SET-CONFIG-EPOCH", epoch) == "OK"
            for node, peer in zip(nodes, (*nodes[1:], nodes[0]), strict=True):
                assert node.call("CLUSTER", "MEET", "127.0.0.1", peer.port) == "OK"
        for nodes in both:
            replicate(nodes.replica, nodes.primary)
        for nodes in both:
            wait_until_settled(nodes)
        yield both


@pytest.fixture
def primaries(clusters):
    """Ours and Valkey's, with no keys and no statistics."""
    for nodes in clusters:
        for node in nodes:
            node.close_clients()
        write_replicated(nodes.primary, "FLUSHALL")
        assert nodes.other.call("FLUSHALL") == "OK"
        assert [node.call("CONFIG RESETSTAT") for node in nodes] == ["OK"] * 3
    return [nodes.primary for nodes in clusters]


@pytest.fixture
def nodes(clusters, primaries):
    """Our cluster. The test may move slot 0 to the other primary."""
    yield (nodes := clusters[0])
    hold_moves(nodes.primary, "PAUSE", False)
    hold_moves(nodes.other, "FAILOVER", False)
    if nodes.other.call("CLUSTER SLOT-STATS SLOTSRANGE 0 0"):
        wait_until_settled(nodes)
        move_slots(nodes.other, nodes.primary, 0)
        wait_until_settled(nodes)
