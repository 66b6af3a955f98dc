"""Ending the node, by SHUTDOWN or by a signal: first the replicas catch up, then the data is saved."""

import os
import signal
import sys
from collections.abc import Callable, Mapping
from time import monotonic
from typing import Final, NoReturn, Protocol

import trio

from node.core.block import Block
from node.core.client import Client
from node.core.node import Node
from node.core.timers import run_each
from node.server.pulse import Pulse
from slotwise_kit.process.log import log
from slotwise_kit.resp.replies import Failure, Reply

_FAILED: Final = Failure("ERR Errors trying to SHUTDOWN. Check logs.")
_PAUSE: Final = "shutdown_in_progress"

Options = frozenset[str]
"""Any of `save`, `nosave`, `now`, `force` and `failover`, and for DEBUG `restart`."""


class Replicas(Protocol):
    def lags(self) -> Mapping[str, int]:
        """The bytes that each replica, by name, has yet to acknowledge."""

    def ask_for_acknowledgements(self) -> None: ...


class Shutdown:
    def __init__(
        self,
        node: Node,
        pulse: Pulse,
        replicas: Replicas,
        hand_over: Callable[[], bool],
        store: Callable[[bool | None], bool],
        start_again: Callable[[], None],
    ) -> None:
        """`hand_over` asks a replica to take over, and is called on every tick while it returns True.

        `store` puts the data on disk, with or without a snapshot, and returns whether it could.
        """
        self._node = node
        self._pulse = pulse
        self._replicas = replicas
        self._hand_over = hand_over
        self._store = store
        self._start_again = start_again
        self._options: Options = frozenset()
        self._deadline_s: float | None = None
        self._waiting: dict[int, Client] = {}
        node.hooks.on_tick.append(self._check_replicas)
        node.add_info("server", self._info)

    def request(self, client: Client, options: Options) -> Reply:
        """SHUTDOWN. Returns only if it failed, or must wait."""
        log.warning("User requested shutdown...")
        client.connection.flush_soon()  # The replies to its earlier commands are still due.
        if not self._begin(options):
            return _FAILED
        self._waiting[client.id] = client
        return Block(timeout_reply=_FAILED, on_end=lambda: self._stop_waiting(client))

    def abort(self) -> bool:
        """Call off a shutdown that waits for replicas. Returns whether there was one."""
        if self._deadline_s is None:
            return False
        log.info("Shutdown manually aborted.")
        self._carry_on()
        return True

    async def follow_signals(self) -> None:
        config = self._node.config
        with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:
            async for number in signals:
                is_interrupt = number == signal.SIGINT
                options = config.shutdown_on_sigint if is_interrupt else config.shutdown_on_sigterm
                log.warning("Received %s, shutting down...", signal.Signals(number).name)
                # A second Ctrl-C stops the waiting, but the data is still saved.
                self._begin(options | {"now"} if is_interrupt and self._deadline_s is not None else options)

    def _begin(self, options: Options) -> bool:
        """Exit, or return True to say that the wait for replicas is on, or False for a failure."""
        node = self._node
        if node.state.loading or node.state.async_loading:
            options = options - {"save"} | {"nosave"}  # Half a data set must not replace the whole.
        self._options = options
        node.stream.flush()
        may_wait = "now" not in options and node.config.shutdown_timeout and not node.state.busy
        if may_wait and "failover" in options and self._hand_over():
            log.info("Handing over to a replica before shutting down.")
            self._deadline_s = self._deadline_s or monotonic() + node.config.shutdown_timeout
            return True
        self._options = options - {"failover"}
        if not may_wait or not any(self._replicas.lags().values()):
            self._finish()
            return False
        if self._deadline_s is None:
            log.info("Waiting for replicas before shutting down.")
            self._deadline_s = monotonic() + node.config.shutdown_timeout
            run_each([self._replicas.ask_for_acknowledgements])
        node.pauses.begin(_PAUSE, hands_over=True)
        return True

    def _check_replicas(self) -> None:
        if self._deadline_s is None:
            return
        is_overdue = monotonic() >= self._deadline_s
        if "failover" not in self._options:
            if is_overdue or not any(self._replicas.lags().values()):
                self._finish()
        elif is_overdue or not self._hand_over():
            if not self._node.state.is_replica:
                log.warning("No replica took over.")
            self._deadline_s = None
            self._begin(self._options - {"failover"})

    def _finish(self) -> None:
        """Returns only on failure. Nothing runs between the saving and the exit, so no write slips in."""
        self._node.reactor.flush()
        self._log_lags()
        self._pulse.stop_until_next_round()
        if self._try_to_store() or "force" in self._options:
            self._exit()
        log.warning("Errors trying to shut down the server. Check the logs for more information.")
        self._carry_on()

    def _try_to_store(self) -> bool:
        try:
            return self._store("save" in self._options if self._options & {"save", "nosave"} else None)
        except Exception:
            log.exception("Internal error while shutting down.")
            return False

    def _log_lags(self) -> None:
        lags = self._replicas.lags()
        for name, lag_bytes in lags.items():
            if lag_bytes:
                log.warning("Lagging replica %s is %d bytes behind.", name, lag_bytes)
        if lags:
            in_sync = sum(not lag_bytes for lag_bytes in lags.values())
            log.info("%d of %d replicas are in sync when shutting down.", in_sync, len(lags))

    def _exit(self) -> NoReturn:
        self._node.reactor.flush()
        run_each(self._node.hooks.on_exit)
        log.warning("Slotwise is now ready to exit, bye bye...")
        sys.stdout.flush()
        if "restart" in self._options:
            run_each([self._start_again])
        os._exit(0)  # Also ends a script that is running further up the stack.

    def _carry_on(self) -> None:
        self._deadline_s = None
        self._node.pauses.end(_PAUSE)
        for client in list(self._waiting.values()):
            self._node.blocking.release(client, _FAILED)

    def _stop_waiting(self, client: Client) -> None:
        del self._waiting[client.id]

    def _info(self) -> dict[str, object]:
        if self._deadline_s is None:
            return {}
        return {"shutdown_in_milliseconds": max(int((self._deadline_s - monotonic()) * 1000), 0)}
