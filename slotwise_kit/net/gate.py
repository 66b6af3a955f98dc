"""The gate, which holds replies until the writes before them are safe. Redis has no counterpart."""

from collections.abc import Callable


class Gate:
    """Compares how far the write stream has got with how far each holder says that it is safe.

    A holder is a reason to wait, such as the in-sync replicas. With no holder the gate is open.
    """

    def __init__(self, on_progress: Callable[[], None]) -> None:
        self.written = 0  # The write stream's offset.
        self.guarded = False
        self._safe = 0
        self._holders: dict[str, int] = {}
        self._on_progress = on_progress

    def set_safe(self, holder: str, offset: int) -> None:
        """Hold replies that depend on anything past `offset`, until this is called again."""
        self._holders[holder] = offset
        self._update()

    def remove_holder(self, holder: str) -> None:
        self._holders.pop(holder, None)
        self._update()

    def passes(self, offset: int) -> bool:
        return not self.guarded or offset <= self._safe

    def _update(self) -> None:
        self.guarded = bool(self._holders)
        self._safe = min(self._holders.values()) if self._holders else 0
        self._on_progress()
