import os

import pytest

from tests.support.rig import Rig


@pytest.fixture(autouse=True)
def _no_ambient_cluster(monkeypatch, tmp_path):
    """Keeps the developer's own cluster and Docker engine out of reach."""
    for name in [name for name in os.environ if name.startswith(("SLOTWISE_", "DOCKER_", "COMPOSE_"))]:
        if name != "SLOTWISE_FORBID_SKIPS":
            monkeypatch.delenv(name)
    monkeypatch.setenv("DOCKER_HOST", f"unix://{tmp_path}/no-engine")
    monkeypatch.chdir(tmp_path)  # Where `fix` saves the copies that it drops.


@pytest.fixture
def rig(servers):
    return Rig(servers)
