"""The two ways in which MIGRATE waits: as a task, or inside a transaction or script with the node stopped."""

import select
import socket
import threading
from collections.abc import Callable, Coroutine
from time import monotonic
from typing import Final, Protocol, TypeVar

import trio

from node.replication.feed import Feed
from node.replication.manager import Replication
from node.server.pulse import Pulse

T = TypeVar("T")

_STEP_S: Final = 0.02
_ACKNOWLEDGEMENT_STEP_S: Final = 0.0005


class Waiter(Protocol):
    async def ready(self, sock: socket.socket, writing: bool, timeout_s: float) -> None:
        """Raises TimeoutError."""

    async def until(self, condition: Callable[[], bool], timeout_s: float) -> bool:
        """Wait for something that replicas or other clients bring about. Returns whether they did."""

    async def in_thread(self, work: Callable[[], T]) -> T: ...


class TaskWaiter:
    """Lets the node serve meanwhile."""

    def __init__(self, feed: Feed) -> None:
        self._feed = feed
        self._step = trio.CancelScope()

    async def ready(self, sock: socket.socket, writing: bool, timeout_s: float) -> None:
        with trio.move_on_after(timeout_s):
            await (trio.lowlevel.wait_writable if writing else trio.lowlevel.wait_readable)(sock)
            return
        # Another client's long command may have used up the time, with the target's answer long here.
        if not _is_ready(sock, writing, 0):
            raise TimeoutError

    async def until(self, condition: Callable[[], bool], timeout_s: float) -> bool:
        listeners = self._feed.on_acknowledged
        listeners.append(self._wake)
        try:
            # Counted in steps, so that a long command costs the replicas only one.
            while not condition() and timeout_s > 0:
                began_s = monotonic()
                with trio.move_on_after(_STEP_S) as self._step:
                    await trio.sleep_forever()
                timeout_s -= min(monotonic() - began_s, 5 * _STEP_S)
        finally:
            listeners.remove(self._wake)
        return condition()

    async def in_thread(self, work: Callable[[], T]) -> T:
        return await trio.to_thread.run_sync(work, abandon_on_cancel=True)

    def _wake(self, _: object) -> None:
        self._step.cancel()


class BlockingWaiter:
    """Never suspends, so `finish` runs a coroutine that uses it. The node counts as busy meanwhile."""

    def __init__(self, replication: Replication, pulse: Pulse) -> None:
        self._replication = replication
        self._pulse = pulse

    @staticmethod
    def finish(work: Coroutine[object, None, T]) -> T:
        try:
            work.send(None)
        except StopIteration as end:
            result: T = end.value
            return result
        raise AssertionError("the coroutine was suspended")

    async def ready(self, sock: socket.socket, writing: bool, timeout_s: float) -> None:
        if not self._repeat(lambda: _is_ready(sock, writing, min(_STEP_S, timeout_s)), timeout_s):
            raise TimeoutError

    async def until(self, condition: Callable[[], bool], timeout_s: float) -> bool:
        def hear_replicas() -> bool:
            for link in self._replication.feed.online():
                link.connection.flush()
                if link.is_open and _is_ready(link.connection.fd, False, _ACKNOWLEDGEMENT_STEP_S):
                    link.connection.read()
            self._replication.durability.end_turn()
            return condition()

        # With no replica to hear from, nothing can change while the node stands still.
        self._repeat(lambda: hear_replicas() or not self._replication.feed.online(), timeout_s)
        return condition()

    async def in_thread(self, work: Callable[[], T]) -> T:
        results: list[T] = []
        errors: list[Exception] = []

        def run() -> None:
            try:
                results.append(work())
            except Exception as error:
                errors.append(error)

        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        while thread.is_alive():
            self._pulse.waiting()
            thread.join(_STEP_S)
        if errors:
            raise errors[0]
        return results[0]

    def _repeat(self, step: Callable[[], bool], timeout_s: float) -> bool:
        end_s = monotonic() + timeout_s
        while not step():
            if monotonic() >= end_s:
                return False
            self._pulse.waiting()
        return True


def _is_ready(sock: socket.socket | int, writing: bool, timeout_s: float) -> bool:
    poller = select.poll()
    poller.register(sock, select.POLLOUT if writing else select.POLLIN)
    return bool(poller.poll(timeout_s * 1000))
