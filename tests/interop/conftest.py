"""Software that we did not write, unchanged, against real nodes. `make interop` installs and runs it."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from slotwise import testing

PROGRAMS = Path(__file__).with_name("programs")
INTERPRETERS = {".py": sys.executable, ".js": "node"}
PROGRAM_TIMEOUT_S = 120


class Program:
    """A child process whose output goes to a file."""

    def __init__(self, words, output_path, variables):
        first = str(words[0])
        interpreter = INTERPRETERS.get(Path(first).suffix)
        command = [interpreter, PROGRAMS / first, *words[1:]] if interpreter else words
        self._output_path = output_path
        with output_path.open("wb") as output:
            self.process = subprocess.Popen(
                [str(word) for word in command],
                cwd=output_path.parent,
                env=os.environ | variables,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
            )

    def output(self):
        return self._output_path.read_text(errors="replace")

    def finish(self):
        """Wait for it to succeed, and return its output."""
        assert self.process.wait(PROGRAM_TIMEOUT_S) == 0, self.output()
        return self.output()


@pytest.fixture
def launch(tmp_path):
    """Starts a command, or a file in programs/, and ends it with the test."""
    started = []

    def start(*words, **variables):
        started.append(Program(words, tmp_path / f"output-{len(started)}.log", variables))
        return started[-1]

    yield start
    for program in started:
        program.process.kill()
        program.process.wait()
        print(program.process.args, program.output()[-3000:])  # Shown if the test failed.


def assert_no_internal_errors(nodes):
    for each in nodes:
        assert "Traceback" not in each.log(), each.log()[-4000:]


@pytest.fixture(scope="session")
def shared_node():
    with testing.node(config={"repl-diskless-sync-delay": 0}) as started:
        yield started


@pytest.fixture
def single(shared_node):
    """One node, emptied."""
    shared_node.call("FLUSHALL")
    yield shared_node
    assert_no_internal_errors([shared_node])


@pytest.fixture(scope="session")
def cluster():
    with testing.cluster() as started:
        yield started
        assert_no_internal_errors(started.nodes + started.sentinels)
