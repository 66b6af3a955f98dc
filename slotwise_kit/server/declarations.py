"""Flags, tips for cluster clients and other parts of a declaration that many commands share."""

from collections.abc import Callable, Iterable
from typing import Final

from slotwise_kit.server import command

ANY_STATE: Final = command.LOADING | command.STALE
UNSCRIPTED: Final = command.NO_SCRIPT | ANY_STATE
ALWAYS_ALLOWED: Final = UNSCRIPTED | command.FAST | command.NO_AUTH | command.ALLOW_BUSY
OPERATOR: Final = command.ADMIN | UNSCRIPTED
DATA_OPERATOR: Final = (
    command.ADMIN | command.NO_SCRIPT | command.NO_ASYNC_LOADING
)  # Needs the whole data set in place.
DEBUGGING: Final = OPERATOR | command.PROTECTED

VARIES: Final = "nondeterministic_output"
UNORDERED: Final = "nondeterministic_output_order"
ON_ALL_NODES: Final = "request_policy:all_nodes response_policy:all_succeeded"
ON_ALL_SHARDS: Final = "request_policy:all_shards response_policy:all_succeeded"
FROM_EACH_SHARD: Final = f"{VARIES} request_policy:all_shards response_policy:special"
FROM_EACH_NODE: Final = f"{VARIES} request_policy:all_nodes response_policy:special"

Secrets = Callable[[object, list[bytes]], Iterable[int]]


def secrets_from(start: int) -> Secrets:
    """Every word from this position on is secret."""
    return lambda call, args: range(start, len(args))


def secrets_after(options: dict[bytes, int], start: int) -> Secrets:
    """So many words after each of these upper-case options are secret. Options begin at `start`."""

    def positions(call: object, args: list[bytes]) -> Iterable[int]:
        for position in range(start, len(args)):
            yield from range(position + 1, position + 1 + options.get(args[position].upper(), 0))

    return positions
