"""Waiting for a condition, never for a fixed time."""

import select
import time

DEADLINE_S = 40


def wait_for(condition, what=None, timeout_s=DEADLINE_S, ignoring=()):
    """Return the condition's first true result. Exceptions of the `ignoring` types count as false."""
    deadline = time.monotonic() + timeout_s
    pause_s = 0.005
    while True:
        try:
            if last := condition():
                return last
        except ignoring as error:
            last = error
        if time.monotonic() > deadline:
            code = condition.__code__
            what = what or f"the condition at {code.co_filename}:{code.co_firstlineno}"
            raise AssertionError(f"waited {timeout_s} s for {what}; last saw {last!r}")
        time.sleep(pause_s)
        pause_s = min(pause_s * 1.5, 0.1)


def is_waiting(client):
    return not select.select([client.sock], [], [], 0.2)[0]
