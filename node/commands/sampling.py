"""Random picks for SRANDMEMBER, SPOP, HRANDFIELD and ZRANDMEMBER, in time that follows the count."""

import random
from collections.abc import Callable
from typing import Final

from node.commands.collection_parts import negatable
from slotwise_kit.resp.numbers import INT64_MAX
from slotwise_kit.resp.replies import CommandError
from slotwise_kit.server.arguments import SYNTAX_ERROR

# A negative count allows repeats, so a few bytes of request could otherwise ask for any amount of memory.
_MAX_REPEATING_COUNT: Final = 2_000_000
_MAX_REPEATING_BYTES: Final = 512 * 1024 * 1024
_TOO_LARGE: Final = "ERR value is out of range, the reply would be too large"

# Listing every element is cheaper than picking one by one, if there are this few for each pick.
_LISTED_PER_PICK: Final = 16


def count_and_option(args: list[bytes], option: bytes) -> tuple[int, bool]:
    """Read `count [option]` after the key. The option adds a value to each pick."""
    count = negatable(args[2])
    has_option = len(args) > 3
    if has_option and (len(args) > 4 or args[3].upper() != option):
        raise CommandError(SYNTAX_ERROR)
    if has_option and abs(count) > INT64_MAX // 2:
        raise CommandError("ERR value is out of range")
    return count, has_option


def sample(
    count: int, size: int, pick_one: Callable[[], bytes], list_all: Callable[[], list[bytes]]
) -> list[bytes]:
    """Up to `count` different elements of a collection or, if it is negative, that many with repeats."""
    if count < -_MAX_REPEATING_COUNT:
        raise CommandError(_TOO_LARGE)
    worth_listing = size <= abs(count) * _LISTED_PER_PICK
    if count < 0:
        picks = random.choices(list_all(), k=-count) if worth_listing else [pick_one() for _ in range(-count)]
        check_repeats_fit(picks)
        return picks
    if worth_listing:
        return list_all() if count >= size else random.sample(list_all(), count)
    distinct: dict[bytes, None] = {}
    while len(distinct) < count:
        distinct[pick_one()] = None
    return list(distinct)


def check_repeats_fit(picks: list[bytes]) -> None:
    """Repeats share one object until the reply is written, so there is still time to refuse."""
    if sum(map(len, picks)) > _MAX_REPEATING_BYTES:
        raise CommandError(_TOO_LARGE)
