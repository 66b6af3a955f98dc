"""Pausing writes, or all commands: for CLIENT PAUSE, failovers and shutdown."""

import math
from collections.abc import Callable
from time import monotonic
from typing import NamedTuple

from node.core.client import Client
from node.core.hooks import State
from node.core.timers import Alarm
from node.store.keyspace import Keyspace
from slotwise_kit.server.command import Command


class Pause(NamedTuple):
    everything: bool  # Not just writes.
    end_s: float


class Pauses:
    """Each purpose has its own pause, so that ending one does not lift another. INFO shows its name."""

    def __init__(self, alarm: Alarm, keyspace: Keyspace, state: State) -> None:
        self._alarm = alarm
        self._keyspace = keyspace
        self._state = state
        self.writes = False  # Also stops expiry and eviction, so the write stream stands still.
        self.everything = False
        self.for_handover = False  # A replica must catch up, so not even a read may move the offset.
        self._handovers: set[str] = set()
        self._holds: dict[str, Callable[[Client, Command, list[bytes]], bool]] = {}
        self.active = False  # Whether any request may have to wait.
        self.postponed: dict[int, Client] = {}
        self._by_purpose: dict[str, Pause] = {}
        self._shown_holds: dict[str, Pause] = {}

    def begin(
        self, purpose: str, duration_ms: int | None = None, everything: bool = False, hands_over: bool = False
    ) -> None:
        """A second pause for one purpose can only make the first longer or stricter."""
        end_s = math.inf if duration_ms is None else monotonic() + duration_ms / 1000
        if hands_over:
            self._handovers.add(purpose)
        old = self._by_purpose.get(purpose, Pause(False, 0.0))
        self._by_purpose[purpose] = Pause(everything or old.everything, max(end_s, old.end_s))
        self._update()

    def end(self, purpose: str) -> None:
        if self._by_purpose.pop(purpose, None) is not None:
            self._update()
            self.resume_clients()

    def hold_some(
        self,
        purpose: str,
        holds: Callable[[Client, Command, list[bytes]], bool],
        shown_as: Pause | None = None,
    ) -> None:
        """Postpone just the requests that `holds` picks, until `release`."""
        if shown_as is not None:
            self._shown_holds[purpose] = shown_as
        self._holds[purpose] = holds
        self._update()

    def release(self, purpose: str) -> None:
        self._shown_holds.pop(purpose, None)
        if self._holds.pop(purpose, None) is not None:
            self._update()
            self.resume_clients()

    def picks(self, client: Client, command: Command, args: list[bytes]) -> bool:
        return any(holds(client, command, args) for holds in self._holds.values())

    def info(self) -> dict[str, object]:
        """Valkey's fields, for the strictest pause and then the longest. A timeout of 0 is none."""
        reason, actions, left_ms = "none", "none", 0
        pauses = self._by_purpose or self._shown_holds
        if pauses:
            reason = max(pauses, key=lambda purpose: pauses[purpose])
            pause = pauses[reason]
            actions = "all" if pause.everything else "write"
            left_ms = 0 if math.isinf(pause.end_s) else max(int((pause.end_s - monotonic()) * 1000), 0)
        return {"paused_reason": reason, "paused_actions": actions, "paused_timeout_milliseconds": left_ms}

    def time_out(self) -> None:
        for purpose, (_, end_s) in list(self._by_purpose.items()):
            if end_s <= monotonic():
                self.end(purpose)
            else:
                self._alarm.ring_by(end_s)

    def postpone(self, client: Client, args: list[bytes]) -> None:
        client.postponed = args
        self.postponed[client.id] = client

    def resume_clients(self) -> None:
        """Have the postponed requests tried again, in order."""
        for client in self.postponed.values():
            client.connection.resume_soon()
        self.postponed = {}

    def _update(self) -> None:
        self.writes = bool(self._by_purpose)
        self.active = self.writes or bool(self._holds)
        self.for_handover = not self._handovers.isdisjoint(self._by_purpose)
        self.everything = any(everything for everything, _ in self._by_purpose.values())
        self._keyspace.keeps_expired = self.writes or self._state.is_replica
        for _, end_s in self._by_purpose.values():
            self._alarm.ring_by(end_s)
