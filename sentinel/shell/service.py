"""The running sentinel: carries out the state machine's effects, in the order that keeps them safe."""

from collections.abc import Callable
from typing import Final, NamedTuple

import trio

from sentinel.config import state
from sentinel.config.options import Options
from sentinel.config.store import Store
from sentinel.core.effects import Event, Words
from sentinel.core.machine import TICK_MS, Sentinel
from sentinel.shell.clock import now_ms
from sentinel.shell.links import Links
from sentinel.shell.scripts import Scripts
from slotwise_kit.acl.users import Users
from slotwise_kit.process.log import LEVELS, describe, log
from slotwise_kit.server.access import users_to_save
from slotwise_kit.server.tls import Tls

SAVE_RETRY_MS: Final = 1000
# SENTINEL SIMULATE-FAILURE's names, and the event after which each ends the process.
CRASH_POINTS: Final = {"crash-after-election": "+elected-leader", "crash-after-promotion": "+promoted-slave"}
SIMULATED_CRASH_STATUS: Final = 99


class Setup(NamedTuple):
    """What start-up has read and checked."""

    machine: Sentinel
    options: Options
    store: Store
    users: Users
    tls: Tls


class Service:
    def __init__(self, nursery: trio.Nursery, setup: Setup) -> None:
        machine, options, store, users, tls = setup
        self.nursery = nursery
        self.machine = machine
        self.options = options
        self.store = store
        self.users = users
        self.links = Links(machine, nursery, self.commit, tls.outbound(options.tls_replication))
        self.scripts = Scripts(nursery, machine.context.timing, self.emit)
        self.listeners: list[Callable[[Event], None]] = []
        self.crash_points: set[str] = set()
        self.exit_status = 0
        self._save_failed_ms: int | None = None

    @property
    def is_saved(self) -> bool:
        return self._save_failed_ms is None

    async def run(self) -> None:
        while True:
            self.machine.tick(now_ms())
            if self._save_failed_ms is not None and now_ms() - self._save_failed_ms >= SAVE_RETRY_MS:
                self.machine.context.save()
            self.commit()
            self.scripts.tick()
            await trio.sleep(TICK_MS / 1000)

    def stop(self, exit_status: int = 0) -> None:
        self.exit_status = exit_status
        self.nursery.cancel_scope.cancel()

    def commit(self) -> bool:
        """Carry out the effects so far, and return whether the state is on disk."""
        effects = self.machine.take_effects()
        if effects.must_save:
            self._save()
        for event in effects.events:
            self.emit(event)
            if self.crash_points and any(CRASH_POINTS[name] == event.kind for name in self.crash_points):
                log.warning("Sentinel CRASH because of SENTINEL simulate-failure")
                self.stop(SIMULATED_CRASH_STATUS)
                return self.is_saved
        for connection in effects.closed:
            self.links.close(connection)
        for request in effects.requests:
            if self.is_saved or not request.needs_saved_state:
                self.links.send(request)
            else:
                self.machine.withdraw(request)
        for host in effects.lookups:
            self.links.look_up(host)
        for argv in effects.scripts:
            self.scripts.schedule(argv)
        return self.is_saved

    def save(self) -> bool:
        """Save now, and return whether that worked."""
        self.machine.context.save()
        return self.commit()

    def emit(self, event: Event) -> None:
        log.log(LEVELS[event.level], "%s %s", event.kind, event.text)
        if event.level != "debug":
            for listener in self.listeners:
                listener(event)

    def _save(self) -> None:
        try:
            self.store.save(lasting_state(self.machine, self.options, self.users))
        except OSError as error:
            if self.is_saved:
                path, reason = self.store.path, describe(error)
                log.warning("Cannot save the state to %s: %s. No votes are given until it is.", path, reason)
            self._save_failed_ms = now_ms()
        else:
            if not self.is_saved:
                log.warning("The state has been saved again.")
            self._save_failed_ms = None


def lasting_state(machine: Sentinel, options: Options, users: Users) -> list[Words]:
    return [
        *state.describe(machine),
        ("loglevel", options.loglevel),
        *map(tuple, users_to_save(users, options)),
    ]
