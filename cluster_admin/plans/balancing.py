"""Evening out a measure that differs from slot to slot, such as memory, by moving as few slots as we can.

Finding the very fewest is bin packing. This takes the heaviest slot that fits, again and again, and stops as
soon as every primary is within the threshold of its share. That rule looks only at the present state, so a
second run moves nothing.
"""

from bisect import bisect_right, insort
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from operator import itemgetter

from cluster_admin.model.measures import Amounts, Measure
from cluster_admin.model.topology import Member, Topology
from cluster_admin.plans.resharding import Goal, weights_of
from cluster_admin.plans.steps import MoveSlots, Plan

# A slot that is as heavy as the gap between two nodes would only make them swap places.
MAX_PART_OF_GAP = 0.9

_Item = tuple[int, int]
"""A slot's amount, and its number."""


@dataclass(eq=False)
class _Pan:
    """One primary on the scales."""

    node: Member
    weight: float
    items: list[_Item] = field(default_factory=list)
    """The slots that weigh something and may move, the lightest first."""
    amount: int = 0
    share: float = 0
    slack: float = 0
    heavy: _Item | None = None
    """A slot that is more than a share by itself. It is then the node's whole share."""
    slot_count: int = 0

    @property
    def excess(self) -> float:
        return self.amount - self.share

    @property
    def is_even(self) -> bool:
        return abs(self.excess) <= self.slack

    @property
    def can_give(self) -> bool:
        """A primary that gives away its last slot becomes a replica."""
        return self.slot_count > 1


def is_even(
    measure: Measure, amounts: Amounts, weights_by_name: Mapping[str, float], threshold_percent: float
) -> Goal:
    """Each primary's amount is in proportion to its weight, give or take the threshold."""

    def moves(topology: Topology) -> Plan:
        scales = _Scales(weights_of(topology, weights_by_name), amounts, threshold_percent / 100)
        scales.level()
        return Plan(list(scales.steps()), list(scales.complaints(measure)))

    return moves


class _Scales:
    def __init__(self, weights: Mapping[Member, float], amounts: Amounts, threshold: float) -> None:
        self._threshold = threshold
        self._all = [_Pan(node, weight, slot_count=len(node.slots)) for node, weight in weights.items()]
        self._pans = [pan for pan in self._all if pan.weight]
        self._holders = {slot: pan for pan in self._all for slot in pan.node.slots}
        for pan in self._all:
            pan.items = sorted((amounts[slot], slot) for slot in pan.node.slots if amounts.get(slot))
            pan.amount = sum(amount for amount, _ in pan.items)
        self._total = sum(pan.amount for pan in self._all)

    def level(self) -> None:
        self._share_out()
        for pan in self._all:
            if not pan.weight:
                self._drain(pan)
        while move := next(self._helpful_moves(), None):
            self._move(*move)

    def steps(self) -> Iterator[MoveSlots]:
        """A primary that trades all its slots for others gets those first, or it would become a replica."""
        pairs: dict[tuple[Member, Member], set[int]] = defaultdict(set)
        keepers = {pan for slot, pan in self._holders.items() if slot in pan.node.slots}
        for pan in sorted(self._all, key=lambda pan: bool(pan.weight) and pan not in keepers):
            for slot in sorted(pan.node.slots):
                if self._holders[slot] is not pan:
                    pairs[pan.node, self._holders[slot].node].add(slot)
        return (MoveSlots(source, target, frozenset(slots)) for (source, target), slots in pairs.items())

    def complaints(self, measure: Measure) -> Iterator[str]:
        if not self._total:
            yield f"every slot's {measure.name} is 0, so there is nothing to even out"
        for pan in self._pans:
            if pan.heavy is not None:
                yield (
                    f"{self._describe(pan.heavy, measure)} is too heavy to even out, so {pan.node} keeps "
                    "little else; only other key names or hash tags would spread it"
                )
            elif pan.excess > pan.slack:
                yield (
                    f"{pan.node} stays {pan.excess / pan.share:.1%} above its share, as none of its slots "
                    f"fits elsewhere; the heaviest is {self._describe(pan.items[-1], measure)}"
                )
            elif not pan.is_even and all(other.excess <= other.slack for other in self._pans):
                yield f"{pan.node} stays {-pan.excess / pan.share:.1%} below its share, since no slot fits"

    def _describe(self, item: _Item, measure: Measure) -> str:
        amount, slot = item
        return f"slot {slot} ({measure.format(amount)}, {amount / self._total:.0%} of all)"

    def _share_out(self) -> None:
        """A slot that exceeds every share gets a node to itself, and the other nodes share what is left."""
        free, rest = list(self._pans), self._total
        for item in sorted((item for pan in self._all for item in pan.items), reverse=True):
            weights = [pan.weight for pan in free]
            if len(free) == 1 or item[0] <= rest * max(weights) / sum(weights) * (1 + self._threshold):
                break
            holder = self._holders[item[1]]
            keeper = max(free, key=lambda pan: (pan.weight, pan is holder, -pan.amount))
            if holder in free and not holder.can_give:
                keeper = holder
            elif holder is not keeper:
                self._move(holder, keeper, item)
            keeper.items.remove(item)
            keeper.heavy, keeper.share = item, item[0]
            free.remove(keeper)
            rest -= item[0]
        for pan in free:
            pan.share = rest * pan.weight / sum(each.weight for each in free)
        for pan in self._pans:
            pan.slack = pan.share * self._threshold

    def _drain(self, giver: _Pan) -> None:
        while giver.items:
            self._move(giver, min(self._pans, key=lambda pan: pan.excess), giver.items[-1])
        empty = sorted(slot for slot in giver.node.slots if self._holders[slot] is giver)
        for index, slot in enumerate(empty):
            self._holders[slot] = self._pans[index * len(self._pans) // len(empty)]

    def _helpful_moves(self) -> Iterator[tuple[_Pan, _Pan, _Item]]:
        """Each lessens the sum of the squares of the excesses, so they come to an end."""
        by_excess = sorted(self._pans, key=lambda pan: pan.excess)
        for giver in (pan for pan in reversed(by_excess) if pan.excess > 0 and pan.can_give):
            for taker in (pan for pan in by_excess if pan.excess < 0):
                if not (giver.is_even and taker.is_even) and (item := _best_item(giver, taker)):
                    yield giver, taker, item

    def _move(self, giver: _Pan, taker: _Pan, item: _Item) -> None:
        amount, slot = item
        del giver.items[bisect_right(giver.items, item) - 1]
        insort(taker.items, item)
        giver.amount -= amount
        taker.amount += amount
        giver.slot_count -= 1
        taker.slot_count += 1
        self._holders[slot] = taker


def _best_item(giver: _Pan, taker: _Pan) -> _Item | None:
    """The heaviest that takes neither node past its threshold. Failing that the lightest, if it helps."""
    most = MAX_PART_OF_GAP * (giver.excess - taker.excess)
    fitting = min(most, giver.excess + giver.slack, taker.slack - taker.excess)
    if count := bisect_right(giver.items, fitting, key=itemgetter(0)):
        return giver.items[count - 1]
    return giver.items[0] if giver.items and giver.items[0][0] <= most else None
