import os

import pytest
from hypothesis import HealthCheck, settings

from tests.support.comparison import Both
from tests.support.resp import RespClient
from tests.support.servers import Servers

# Without cached bytecode each server that a test starts would spend a second compiling its source.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

LOG_LINES = 15

collect_ignore = ["interop"]  # It has requirements of its own: see `make interop`.

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def log_sections(fixtures):
    """The last of what a failed test's servers logged, since a rare failure may not come again."""
    return [
        (f"log of port {server.port}", "\n".join(server.log().splitlines()[-LOG_LINES:]))
        for servers in fixtures
        if isinstance(servers, Servers)
        for server in servers.started
        if server.log_path.exists()
    ]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.failed:
        report.sections += log_sections(item.funcargs.values())
    # CI installs everything that a test can need, so there a skip would hide a broken set-up.
    if report.skipped and os.environ.get("SLOTWISE_FORBID_SKIPS"):
        report.outcome = "failed"
        report.longrepr = f"skipped, which SLOTWISE_FORBID_SKIPS forbids: {report.longrepr}"
    return report


@pytest.fixture
def servers(tmp_path):
    """Starts servers for this test alone."""
    with Servers(tmp_path) as started:
        yield started


@pytest.fixture(scope="module")
def module_servers(tmp_path_factory):
    """Starts servers that the tests of one file share."""
    with Servers(tmp_path_factory.mktemp("servers")) as started:
        yield started


@pytest.fixture(scope="session")
def shared_pair(tmp_path_factory):
    with Servers(tmp_path_factory.mktemp("shared")) as started:
        yield [started.start("--enable-debug-command", "yes", kind=kind) for kind in ("slotwise", "valkey")]


@pytest.fixture
def node(shared_pair):
    """The shared node, emptied. A test that changes its settings must put them back, or start its own."""
    ours = shared_pair[0]
    assert ours.call("FLUSHALL") == "OK"
    yield ours
    ours.close_clients()


@pytest.fixture
def valkey(shared_pair):
    """The shared Valkey, emptied."""
    theirs = shared_pair[1]
    assert theirs.call("FLUSHALL") == "OK"
    yield theirs
    theirs.close_clients()


@pytest.fixture(params=[2, 3], ids=["resp2", "resp3"])
def protocol(request):
    return request.param


@pytest.fixture
def both(node, valkey, protocol):
    """Compares the shared node with Valkey. A test that uses it runs once in each protocol."""
    with RespClient(node.port, protocol) as ours, RespClient(valkey.port, protocol) as theirs:
        yield Both(ours, theirs)
