import pytest

from tests.support.sentinels import prepare_sentinel


@pytest.fixture(params=["node", "sentinel"])
def prepare(request, servers):
    """Prepares the program with a config file of the given text."""
    if request.param == "node":
        return lambda text: servers.prepare(config=text)
    return lambda text: prepare_sentinel(servers, text)
