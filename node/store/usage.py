"""How recently or how often keys are used.

A plain bytes value has no room for this, so it takes a table of its own, which is kept only once an
eviction policy or a command has asked for it.
"""

from random import random
from typing import Final

_NEW_KEY_FREQUENCY: Final = 5  # Above zero, so that a new key is not the first to be evicted.
_MAX_FREQUENCY: Final = 255
_MINUTE_MS: Final = 60_000


class Usage:
    """Makes and reads the one integer that is kept for a key. None means unused since `since_ms`."""

    def __init__(self, since_ms: int, by_frequency: bool) -> None:
        self.since_ms = since_ms
        self.by_frequency = by_frequency
        self.log_factor = 10
        self.decay_minutes = 1

    def after_use(self, stamp: int | None, now_ms: int) -> int:
        if not self.by_frequency:
            return now_ms
        frequency = self.frequency(stamp, now_ms)
        odds = max(frequency - _NEW_KEY_FREQUENCY, 0) * self.log_factor + 1
        if frequency < _MAX_FREQUENCY and random() * odds < 1:
            frequency += 1
        return self.with_frequency(frequency, now_ms)

    def for_new_key(self, now_ms: int) -> int:
        return self.with_frequency(_NEW_KEY_FREQUENCY, now_ms) if self.by_frequency else now_ms

    def with_frequency(self, frequency: int, now_ms: int) -> int:
        return (now_ms // _MINUTE_MS) << 8 | frequency

    def frequency(self, stamp: int | None, now_ms: int) -> int:
        """A logarithmic count of uses, less one for each decay period since the last."""
        if stamp is None:
            stamp = self.for_new_key(self.since_ms)
        periods = (now_ms // _MINUTE_MS - (stamp >> 8)) // self.decay_minutes if self.decay_minutes else 0
        return max((stamp & _MAX_FREQUENCY) - max(periods, 0), 0)

    def idle_ms(self, stamp: int | None, now_ms: int) -> int:
        return max(now_ms - (self.since_ms if stamp is None else stamp), 0)
