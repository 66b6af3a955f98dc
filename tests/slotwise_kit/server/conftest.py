"""The tests in this folder run against each program that is built on the server core."""

import pytest

from tests.support.comparison import Both
from tests.support.sentinels import prepare_sentinel
from tests.support.servers import Servers


@pytest.fixture(scope="session")
def shared_sentinels(tmp_path_factory):
    with Servers(tmp_path_factory.mktemp("sentinels")) as started:
        yield [prepare_sentinel(started, kind=kind).start() for kind in ("slotwise", "redis")]


@pytest.fixture(params=["node", "sentinel"])
def pair(request):
    """Our shared server and its reference. A test that changes them must change them back."""
    servers = request.getfixturevalue("shared_pair" if request.param == "node" else "shared_sentinels")
    yield servers
    for each in servers:
        each.close_clients()


@pytest.fixture
def server(pair):
    return pair[0]


@pytest.fixture
def both(pair, protocol):
    """Compares a node with Valkey, and a sentinel with Redis's."""
    return Both(*(each.connect(protocol) for each in pair))
