"""Why a replica's syncs fail, and how long it rests before it asks for another snapshot."""

from typing import Final

FIRST_REST_S: Final = 1.0
MAX_REST_S: Final = 60.0
REPEAT_COMPLAINT_S: Final = 60.0


class Setbacks:
    """A state machine with no clock. Each full sync costs the primary a fork and a pass over its data."""

    def __init__(self) -> None:
        self.problem = ""  # Why the last attempt failed, until one succeeds.
        self.failures = 0  # Attempts in a row.
        self.rest_until_s = 0.0
        self._rest_s = 0.0
        self._complained_s = 0.0

    def failed(self, now_s: float, problem: str) -> bool:
        """Return whether to log it. Most retries come every second, so the same problem is told rarely."""
        is_due = problem != self.problem or now_s - self._complained_s >= REPEAT_COMPLAINT_S
        self.problem = problem
        self.failures += 1
        if is_due:
            self._complained_s = now_s
        return is_due

    def rest(self, now_s: float, wasted_s: float = 0.0) -> float:
        """Begin a rest, and return its length. It is no shorter than the sync that was in vain."""
        self._rest_s = min(max(2 * self._rest_s, FIRST_REST_S), MAX_REST_S)
        length_s = max(self._rest_s, wasted_s)
        self.rest_until_s = now_s + length_s
        return length_s

    def synced(self) -> None:
        """The rests stay long, since the next write may undo this sync as it did the last."""
        self.problem, self.failures = "", 0

    def followed_for(self, duration_s: float) -> None:
        if duration_s >= MAX_REST_S:
            self.forgive()

    def forgive(self) -> None:
        self._rest_s = self.rest_until_s = 0.0
