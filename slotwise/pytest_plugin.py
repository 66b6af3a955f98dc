"""Fixtures that pytest finds once Slotwise is installed.

Every pytest run in the environment loads this file, so the fixtures import what they need themselves.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from slotwise import testing


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line("markers", "slotwise(**arguments): arguments for the test's slotwise_* fixture")


@pytest.fixture
def slotwise_node(request: pytest.FixtureRequest) -> Iterator["testing.Node"]:
    """A fresh Slotwise node."""
    yield from _provide("node", request)


@pytest.fixture
def slotwise_sentinel_group(request: pytest.FixtureRequest) -> Iterator["testing.SentinelGroup"]:
    """A fresh Slotwise primary with a replica and three sentinels."""
    yield from _provide("sentinel_group", request)


@pytest.fixture
def slotwise_cluster(request: pytest.FixtureRequest) -> Iterator["testing.Cluster"]:
    """A fresh Slotwise cluster of three shards, each with a replica, and three sentinels."""
    yield from _provide("cluster", request)


def _provide(name: str, request: pytest.FixtureRequest) -> Iterator[Any]:
    from slotwise import testing

    marker = request.node.get_closest_marker("slotwise")
    with getattr(testing, name)(**(marker.kwargs if marker else {})) as started:
        yield started
