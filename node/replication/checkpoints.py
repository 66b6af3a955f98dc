"""Translating between write-stream offsets and replication offsets. Redis has only the latter.

The write stream counts all that this process has emitted, and the AOF and the reply gate go by it. The
replication offset follows the primary's. Both only rise while the role lasts.
"""

from collections import deque
from typing import Final

from node.persistence.aof.append_only import AppendOnlyFile

MAX_CHECKPOINTS: Final = 4096


def holds_every_write(aof: AppendOnlyFile) -> bool:
    """Whether the AOF's offsets mean anything: it is on, has its base, and can be written."""
    return aof.enabled and not aof.needs_base and not aof.error


class Checkpoints:
    """Pairs of offsets for the same moment: once progress in one numbering passes `at`, `value` holds."""

    def __init__(self, value: int) -> None:
        self.value = value
        self._ahead: deque[tuple[int, int]] = deque()

    def add(self, at: int, value: int) -> None:
        if len(self._ahead) >= MAX_CHECKPOINTS:
            self._ahead.pop()  # Merging two only makes the answer late, never wrong.
        self._ahead.append((at, value))

    def reach(self, progress: int) -> int:
        ahead = self._ahead
        while ahead and ahead[0][0] <= progress:
            self.value = ahead.popleft()[1]
        return self.value
