"""The time that the state machine is given."""

import time


def now_ms() -> int:
    return time.monotonic_ns() // 1_000_000
