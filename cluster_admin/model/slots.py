"""Sets of hash slots and their text form, `0-99,200`."""

import re
from collections.abc import Iterable

from cluster_admin.errors import AdminError
from slotwise_kit.cluster.slots import SLOT_COUNT

ALL_SLOTS = frozenset(range(SLOT_COUNT))
RANGES_SHOWN = 6
_RANGE = re.compile(r"([0-9]{1,5})(?:-([0-9]{1,5}))?")


def parse_slots(text: str) -> frozenset[int]:
    slots: set[int] = set()
    for word in text.replace(",", " ").split():
        match = _RANGE.fullmatch(word)
        first, last = (int(match[1]), int(match[2] or match[1])) if match else (1, 0)
        if not first <= last < SLOT_COUNT:
            raise AdminError(f"{word!r} is not a slot or a range of slots within 0-{SLOT_COUNT - 1}")
        slots.update(range(first, last + 1))
    return frozenset(slots)


def slot_ranges(slots: Iterable[int]) -> list[tuple[int, int]]:
    """The runs of consecutive slots, with both ends included."""
    ranges: list[tuple[int, int]] = []
    for slot in sorted(slots):
        if ranges and ranges[-1][1] == slot - 1:
            ranges[-1] = (ranges[-1][0], slot)
        else:
            ranges.append((slot, slot))
    return ranges


def format_slots(slots: Iterable[int], shown: int = RANGES_SHOWN) -> str:
    words = [str(first) if first == last else f"{first}-{last}" for first, last in slot_ranges(slots)]
    rest = f" and {len(words) - shown} more ranges" if len(words) > shown else ""
    return ",".join(words[:shown]) + rest


def name_slots(slots: Iterable[int]) -> str:
    """`slot 5` or `slots 5-9`, for use in a sentence."""
    unique = set(slots)
    return f"{'slot' if len(unique) == 1 else 'slots'} {format_slots(unique)}"
