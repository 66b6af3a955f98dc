"""Installs the project outside the checkout, as a user would, and runs a cluster from there."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import redis

from tests.support.ports import reserve_ports

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.timeout(600)


@pytest.fixture
def environment():
    """With no C compiler, which an installation must not need."""
    inherited = {
        name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "SLOTWISE_COMPILE")
    }
    return inherited | {"CC": "false"}


def test_a_wheel_built_without_a_compiler_runs_a_cluster(tmp_path, environment):
    def pip(*arguments):
        command = [sys.executable, "-m", "pip", "--quiet", *arguments]
        subprocess.run(command, cwd=tmp_path, env=environment, check=True)

    # Other tests' processes write and rename files in __pycache__ meanwhile.
    left_out = shutil.ignore_patterns(".*", "__pycache__", "build", "tests", "slotwise-data")
    shutil.copytree(ROOT, tmp_path / "source", ignore=left_out)
    pip("wheel", "--no-deps", "./source")
    (wheel,) = tmp_path.glob("slotwise-*-py3-none-any.whl")
    pip("install", "--no-deps", "--target", "installed", wheel)
    shutil.rmtree(tmp_path / "source")

    port = reserve_ports(9)
    with subprocess.Popen(
        [
            "installed/bin/cluster-admin",
            "up",
            "--base-port",
            str(port),
            "--sentinel-base-port",
            str(port + 6),
        ],
        cwd=tmp_path,
        env=environment | {"PYTHONPATH": str(tmp_path / "installed")},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as up:
        try:
            assert any("Ready." in line for line in up.stdout)
            with redis.RedisCluster("127.0.0.1", port) as client:
                assert client.eval("return cjson.encode({redis.call('INCR', KEYS[1])})", 1, "n") == b"[1]"
                server = client.info("server", target_nodes=client.get_default_node())
            assert server["slotwise_compiled"] == 0
            assert str(tmp_path / "installed") in server["executable"]
        finally:
            up.terminate()
            up.communicate()
