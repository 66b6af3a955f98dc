"""Counts what one step has moved, reports that, and holds the step to the operator's rate."""

import trio

from cluster_admin.execute.progress import Progress
from cluster_admin.model.sizes import format_bytes
from cluster_admin.model.slots import slot_ranges
from cluster_admin.plans.steps import MoveSlots


class Meter:
    def __init__(self, progress: Progress, total_keys: int, max_bytes_per_s: int = 0) -> None:
        self.max_bytes_per_s = max_bytes_per_s
        self.keys = 0
        self.sent_bytes = 0
        self._progress = progress
        self._total_keys = total_keys
        self._due_s = self._began_s = trio.current_time()

    def show(self, keys: int = 0, sent_bytes: int = 0) -> None:
        """The arguments are of a transfer that is under way, and may yet fail."""
        keys, sent_bytes = self.keys + keys, self.sent_bytes + sent_bytes
        total = max(keys, self._total_keys)
        self._progress.advance(keys, total, f"{keys:,} of {total:,} keys, {format_bytes(sent_bytes)}")

    def add(self, keys: int, sent_bytes: int) -> None:
        self.keys += keys
        self.sent_bytes += sent_bytes
        self._due_s += sent_bytes / self.max_bytes_per_s if self.max_bytes_per_s else 0
        self.show()

    async def wait_for_turn(self) -> None:
        """Call it before each transfer. Time that went unused earns no burst."""
        await trio.sleep_until(self._due_s)
        self._due_s = trio.current_time()

    def conclude(self, step: MoveSlots) -> None:
        elapsed_s = trio.current_time() - self._began_s
        way = "key by key" if step.key_by_key else "atomically"
        record: dict[str, object] = {
            "source": str(step.source),
            "target": str(step.target),
            "slots": slot_ranges(step.slots),
            "atomic": not step.key_by_key,
            "keys": self.keys,
            "bytes": self.sent_bytes,
        }
        self._progress.moved(
            f"Moved {self.keys:,} keys ({format_bytes(self.sent_bytes)}) {way} in {elapsed_s:.1f} s", record
        )
