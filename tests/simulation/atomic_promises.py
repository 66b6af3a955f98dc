"""What clients have been promised, and the checks that hold the cluster to it.

In sync mode that is all that a reply has shown. In async mode it is every write that a shard's latest primary
has taken, less what the faults themselves may lose:

- A failover or a loss of power loses the client writes that the surviving log lacks.
- A replica that is promoted after it was declared failed, or by force without having synced, may lack a
  move's keys or decisions. So may a primary that starts empty and is not replaced. Those blocks are forfeit.
- A loss of power that takes decisions with it leaves only what was promised before them.
"""

import itertools
from collections import Counter

from node.cluster.protocol.messages import FAIL
from tests.simulation.atomic_data import BLOCKS, Kind, blocks_in, slots_of


class Promises:
    def __init__(self, world):
        self._world = world
        self._numbers = itertools.count(1)
        self.known = [(self.next_number(), self.next_number()) for _ in BLOCKS]  # How each list must begin.
        self.weakened = 0  # Slots for which nothing more is promised than `known` has now.
        self.counts = Counter()
        self._heads = {}  # By shard: the name of its latest primary, and that one's term.
        self._writes = {}  # By shard: the records of the writes that it took.
        self._barriers = {}  # By shard: those that passed, each with its slots and the nodes then failed.
        self._known_before = {}  # By the record of a ledger entry.
        self._wiped = {}  # By name: the slots of which it had keys.
        self._was_stale = {}
        self._checked = {}

    def next_number(self):
        return next(self._numbers)

    def is_head(self, node):
        shard_id = node.myself.shard_id
        if self._world.is_sync:
            return self._world.in_sync[shard_id].leader == node.name
        return self._heads.get(shard_id, ("",))[0] == node.name

    # Replies

    def acknowledge(self, node, block, seen, known_at_start):
        self.counts["replies"] += 1
        assert _begins_with(seen, known_at_start), f"{node.name} gave a stale answer for block {block}"
        shorter, longer = sorted((seen, self.known[block]), key=len)
        assert _begins_with(longer, shorter), f"{node.name} acknowledged a second history of block {block}"
        self.known[block] = longer

    def acknowledge_at_once(self, node, record, seen):
        self.counts["replies"] += 1
        if self.is_head(node) and not self.weakened & BLOCKS[record.block]:
            self.acknowledge(node, record.block, seen, self.known[record.block])
            self._writes.setdefault(node.myself.shard_id, []).append(record)

    # After every step

    def check(self, node):
        if not self._world.is_sync:
            self._follow_failovers(node)
        served = node.served(for_writes=False) if node.myself.is_primary and self.is_head(node) else 0
        state = (node, served, len(node.log.records))
        if self._checked.get(node.name) == state:
            return
        self._checked[node.name] = state
        for block in blocks_in(served):
            is_whole = _begins_with(node.visible(block), self.known[block])
            assert is_whole, f"{node.name} serves block {block} without an acknowledged write"
        for other in self._world.running() if served else ():
            if other is not node and other.myself.is_primary and self.is_head(other):
                shared = served & other.served(for_writes=False) & ~self.weakened
                assert not shared, f"{node.name} and {other.name} both serve blocks {blocks_in(shared)}"

    def note_need_of_fix(self, node, slots):
        assert not slots, f"{node.name} restarted with stray blocks {blocks_in(slots)}"

    # What async mode may lose

    def note_entry(self, record):
        self._known_before[record] = list(self.known)

    def watch(self, node, barrier):
        def has_passed():
            if not barrier.has_passed and barrier():
                self._note_barrier(node, barrier.record)
            return barrier.has_passed

        return has_passed

    def note_power_loss(self, lost):
        for record in lost:
            if record.kind is Kind.WRITE:
                self._excuse(record)
            elif record.entry is not None:
                for block in blocks_in(record.entry.slots):
                    self._weaken(block, len(self._known_before[record][block]))

    def note_wipe(self, node):
        self._wiped[node.name] = self._wiped.get(node.name, 0) | node.myself.slots | slots_of(node.keys)
        self._wiped[node.name] |= node.ledger.busy

    def _note_barrier(self, node, record):
        slots = node.ledger.busy
        for each in (*node.mover.running(), *node.mover.imports.questions):
            slots |= each.slots
        failed = {self._world.name_of(each) for each in node.topology.peers() if each.flags & FAIL}
        self._barriers.setdefault(node.myself.shard_id, []).append((record, slots, failed))
        if self._heads[node.myself.shard_id][0] in failed:
            self._forfeit(slots)

    def _follow_failovers(self, node):
        myself, name = node.myself, node.name
        if myself.is_replica:
            self._was_stale[name] = node.topology.is_stale
            if node.log.records:
                self._wiped.pop(name, None)
        elif name in self._wiped and node.is_in_charge():
            self._forfeit(self._wiped.pop(name))
        head, term = self._heads.get(myself.shard_id, ("", 0))
        former = self._world[head] if head else None
        has_yielded = former and former.myself.is_replica and former.myself.shard_id == myself.shard_id
        if myself.is_primary and (myself.term > term or has_yielded):
            self._heads[myself.shard_id] = (name, myself.term)
            self._note_new_head(node)

    def _note_new_head(self, node):
        shard_id, log = node.myself.shard_id, node.log.records
        for record in self._writes.get(shard_id, ()):
            if not record.is_in(log):
                self._excuse(record)
        for record, slots, failed in self._barriers.get(shard_id, ()):
            if not record.is_in(log) and (node.name in failed or self._was_stale.get(node.name)):
                self._forfeit(slots)

    def _excuse(self, record):
        known = self.known[record.block]
        if record.numbers[0] in known:
            self.known[record.block] = known[: known.index(record.numbers[0])]

    def _forfeit(self, slots):
        for block in blocks_in(slots):
            self._weaken(block, 0)

    def _weaken(self, block, length):
        self.weakened |= BLOCKS[block]
        self.known[block] = self.known[block][:length]


def _begins_with(numbers, start):
    return numbers[: len(start)] == start
