import shutil
import subprocess
from pathlib import Path

import pytest

MODEL = Path(__file__).with_name("insync.pml")

pytestmark = pytest.mark.skipif(
    not (shutil.which("spin") and shutil.which("gcc")), reason="needs spin and gcc (apt install spin gcc)"
)


def verify(folder, *defines):
    def run(*command):
        return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout

    run("spin", *defines, "-a", MODEL)
    run("gcc", "-DSAFETY", "-o", "pan", "pan.c")
    return run("./pan", "-m100000", "-w22")


def test_no_interleaving_loses_an_acknowledged_write(tmp_path):
    output = verify(tmp_path)
    assert "errors: 0" in output
    assert "too small" not in output
    assert "Search not completed" not in output


@pytest.mark.parametrize("rule", ["MEMBERSHIP", "FENCING", "STALE_SNAPSHOT", "DROP", "ADD"])
def test_the_model_loses_a_write_without_a_rule(tmp_path, rule):
    assert "assertion violated" in verify(tmp_path, f"-DBREAK_{rule}")
