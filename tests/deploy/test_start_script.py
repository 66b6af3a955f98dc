"""deploy/container/slotwise-start, with a real node and no container."""

import os
import shlex
import sys
from pathlib import Path

import pytest

from tests.support.ports import reserve_ports

SCRIPT = Path(__file__).parents[2] / "deploy" / "container" / "slotwise-start"


@pytest.fixture
def start(servers, tmp_path):
    """Starts the same node again, with a value for SLOTWISE_DURABILITY."""
    program = tmp_path / "slotwise-server"
    program.write_text(f'#!/bin/sh\nshift\nexec {shlex.quote(sys.executable)} -m node "$@"\n')
    program.chmod(0o755)
    (tmp_path / "data").mkdir()

    def start(wish, ready=True):
        port = reserve_ports()
        variables = {
            "PATH": f"{tmp_path}:{os.environ['PATH']}",
            "SLOTWISE_DATA_DIR": tmp_path / "data",
            "SLOTWISE_DURABILITY": wish,
            "SLOTWISE_PASSWORD": "",
            "SLOTWISE_PUBLISHED_ADDRESS": "",
        }
        settings = [f"{name}={value}" for name, value in variables.items()]
        command = ["env", *settings, "bash", str(SCRIPT), "node", "--port", str(port), "--bind", "127.0.0.1"]
        return servers.add(command, port).start(ready=ready)

    return start


def test_a_node_keeps_its_mode_until_the_variable_asks_for_another(start):
    def mode_with(wish, then_set=None):
        node = start(wish)
        mode = node.info()["replication_durability"]
        if then_set:
            assert node.call("CONFIG", "SET", "replication-durability", then_set) == "OK"
        node.kill()
        return mode

    assert mode_with("sync", then_set="async") == "sync"
    assert mode_with("sync", then_set="sync") == "async"
    assert mode_with("") == "sync"
    assert start("snyc", ready=False).process.wait() == 2
    assert mode_with("async") == "async"
