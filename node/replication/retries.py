"""Why a replica's syncs fail, and its back-off. Redis: `replicationCron` in replication.c."""

from typing import Final

FIRST_BACKOFF_S: Final = 1.0
MAX_BACKOFF_S: Final = 60.0
REPEAT_LOG_S: Final = 60.0


class SyncRetries:
    """A state machine with no clock. Each full sync costs the primary a fork and a pass over its data."""

    def __init__(self) -> None:
        self.problem = ""  # Why the last attempt failed, until one succeeds.
        self.failures = 0  # Attempts in a row.
        self.retry_at_s = 0.0
        self._backoff_s = 0.0
        self._logged_s = 0.0

    def failed(self, now_s: float, problem: str) -> bool:
        """Return whether to log it. Most retries come every second, so the same problem is told rarely."""
        is_due = problem != self.problem or now_s - self._logged_s >= REPEAT_LOG_S
        self.problem = problem
        self.failures += 1
        if is_due:
            self._logged_s = now_s
        return is_due

    def back_off(self, now_s: float, wasted_s: float = 0.0) -> float:
        """Begin a back-off, and return its length. It is no shorter than the sync that failed."""
        self._backoff_s = min(max(2 * self._backoff_s, FIRST_BACKOFF_S), MAX_BACKOFF_S)
        length_s = max(self._backoff_s, wasted_s)
        self.retry_at_s = now_s + length_s
        return length_s

    def synced(self) -> None:
        """The back-off stays long, since the next write may undo this sync as it did the last."""
        self.problem, self.failures = "", 0

    def followed_for(self, duration_s: float) -> None:
        if duration_s >= MAX_BACKOFF_S:
            self.reset_backoff()

    def reset_backoff(self) -> None:
        self._backoff_s = self.retry_at_s = 0.0
