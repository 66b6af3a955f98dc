"""Doing things side by side, and waiting for them with a deadline."""

from collections.abc import Awaitable, Callable, Iterable
from typing import TypeVar

import trio

from cluster_admin.errors import AdminError, UnreachableError

T = TypeVar("T")
R = TypeVar("R")

FIRST_POLL_S = 0.02
SLOWEST_POLL_S = 0.2
CLEAN_UP_S = 15.0


async def gather(function: Callable[[T], Awaitable[R]], items: Iterable[T]) -> list[R]:
    """Call the function on all items at once. The first AdminError ends the rest and is raised bare."""
    results: dict[int, R] = {}
    failures: list[AdminError] = []

    async def run(index: int, item: T) -> None:
        try:
            results[index] = await function(item)
        except AdminError as error:
            failures.append(error)
            nursery.cancel_scope.cancel()

    async with trio.open_nursery() as nursery:
        for index, item in enumerate(items):
            nursery.start_soon(run, index, item)
    if failures:
        raise failures[0]
    return [results[index] for index in sorted(results)]


async def wait_until_clear(obstacle: Callable[[], Awaitable[str | None]], timeout_s: float) -> None:
    """Poll until `obstacle` returns None. Past the deadline, raise an AdminError with its last answer.

    A lost connection is one more obstacle, since a node drops its clients when its role changes.
    """

    async def look() -> str | None:
        try:
            return await obstacle()
        except UnreachableError as error:
            return str(error)

    deadline = trio.current_time() + timeout_s
    pause_s = FIRST_POLL_S
    while (reason := await look()) is not None:
        if trio.current_time() >= deadline:
            raise AdminError(f"gave up after {timeout_s:g} s: {reason}")
        await trio.sleep(pause_s)
        pause_s = min(SLOWEST_POLL_S, pause_s * 1.5)


def cleaning_up() -> trio.CancelScope:
    """For a last request on the way out, which must be made even if the task has been cancelled."""
    return trio.move_on_after(CLEAN_UP_S, shield=True)
