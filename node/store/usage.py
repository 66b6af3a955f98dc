"""How recently or how often keys are used.

A plain bytes value has no room for this, so it takes a table of its own, which is kept only once an
eviction policy or a command has asked for it.
"""

from collections.abc import Callable
from random import random
from time import monotonic
from typing import Final

_NEW_KEY_FREQUENCY: Final = 5  # Above zero, so that a new key is not the first to be evicted.
_MAX_FREQUENCY: Final = 255
_MINUTE_MS: Final = 60_000


def _monotonic_ms() -> int:
    return int(monotonic() * 1000)


class Usage:
    """Makes and reads each key's stamp, like Redis's `lru` field. None means unused since `since_ms`.

    Under LRU a stamp is the time of last use; under LFU, that time in minutes above an 8-bit counter.
    Times run on from `since_ms` by the monotonic clock, which is read only when `now_ms` has changed.
    """

    def __init__(
        self, since_ms: int, by_frequency: bool, clock_ms: Callable[[], int] = _monotonic_ms
    ) -> None:
        self.since_ms = self._wall_ms = self._steady_ms = since_ms
        self._clock_ms = clock_ms
        self._origin_ms = since_ms - clock_ms()
        self.by_frequency = by_frequency
        self.log_factor = 10
        self.decay_minutes = 1

    def after_use(self, stamp: int | None, now_ms: int) -> int:
        if not self.by_frequency:
            return self._steady(now_ms)
        frequency = self.frequency(stamp, now_ms)
        odds = max(frequency - _NEW_KEY_FREQUENCY, 0) * self.log_factor + 1
        if frequency < _MAX_FREQUENCY and random() * odds < 1:
            frequency += 1
        return self._with_frequency(frequency, now_ms)

    def for_new_key(self, now_ms: int, idle_s: int = -1, frequency: int = -1) -> int:
        """A key from a snapshot or RESTORE may bring its idle time or frequency along."""
        if not self.by_frequency:
            return max(self._steady(now_ms) - max(idle_s, 0) * 1000, 0)
        return self._with_frequency(_NEW_KEY_FREQUENCY if frequency < 0 else frequency, now_ms)

    def frequency(self, stamp: int | None, now_ms: int) -> int:
        """A logarithmic count of uses, less one for each decay period since the last."""
        if stamp is None:
            stamp = (self.since_ms // _MINUTE_MS) << 8 | _NEW_KEY_FREQUENCY
        minutes = self._steady(now_ms) // _MINUTE_MS - (stamp >> 8)
        periods = minutes // self.decay_minutes if self.decay_minutes else 0
        return max((stamp & _MAX_FREQUENCY) - max(periods, 0), 0)

    def idle_ms(self, stamp: int | None, now_ms: int) -> int:
        return max(self._steady(now_ms) - (self.since_ms if stamp is None else stamp), 0)

    def _with_frequency(self, frequency: int, now_ms: int) -> int:
        return (self._steady(now_ms) // _MINUTE_MS) << 8 | frequency

    def _steady(self, now_ms: int) -> int:
        if now_ms != self._wall_ms:
            self._wall_ms = now_ms
            self._steady_ms = self._origin_ms + self._clock_ms()
        return self._steady_ms
