"""Child processes that cannot outlive this one, however it ends."""

import os
import signal
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

# Children start in the folder that holds our packages, so `-m node` finds this copy of Slotwise
# even when it is not installed, and never a `node` in the user's own folder.
PACKAGE_ROOT = Path(__file__).resolve().parents[2]
NODE_PROGRAM = (sys.executable, "-m", "node")
SENTINEL_PROGRAM = (sys.executable, "-m", "sentinel")

# Leads the children's process group, and reads a pipe that only we hold open. When we die, even by
# SIGKILL, the read ends and it signals the whole group: paused children and their forks included.
_WARDEN = """
trap '' HUP INT TERM
echo
read -r _
if [ "$1" -gt 0 ]; then kill -s TERM 0; kill -s CONT 0; sleep "$1"; fi
kill -s KILL 0
"""


class ProcessGroup:
    """If this process dies, the children get `grace_s` to save their data before they are killed.

    The group is not the terminal's, so Ctrl-C reaches only us and we choose the order of stopping.
    """

    def __init__(self, grace_s: int = 0) -> None:
        self._warden = subprocess.Popen(
            ["/bin/sh", "-c", _WARDEN, "slotwise-warden", str(grace_s)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            process_group=0,
        )
        assert self._warden.stdout is not None
        with self._warden.stdout as traps_are_set:
            traps_are_set.readline()

    def spawn(self, argv: Sequence[str], log: Path) -> "subprocess.Popen[bytes]":
        with log.open("ab") as output:
            return subprocess.Popen(
                argv,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                cwd=PACKAGE_ROOT,
                process_group=self._warden.pid,
            )

    def close(self) -> None:
        """Kill whatever is left."""
        if self._warden.returncode is None:
            # The warden has not been waited for, so its ID cannot have gone to another group.
            os.killpg(self._warden.pid, signal.SIGKILL)
            self._warden.communicate()


def describe_exit(returncode: int) -> str:
    if returncode < 0:
        return f"was killed by signal {-returncode} ({signal.strsignal(-returncode)})"
    return f"exited with status {returncode}"
