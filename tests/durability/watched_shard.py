"""A shard in sync mode under real sentinels, which elect, choose, promote and repoint by themselves."""

from sentinel.core import failover
from sentinel.insync.membership import best_survivor
from tests.durability.copies import Copies
from tests.durability.watched_node import SyncNode
from tests.simulation.sentinel_world import PlainWorld


class BadFailoverError(AssertionError):
    """A sentinel broke a rule. The nodes' own checks may yet have saved the writes."""


class ClockedCopies(Copies):
    network = None

    @property
    def now_ms(self):
        return self.network.now_ms


class WatchedShard(PlainWorld):
    """Checks the promise, and the rules of elections and promotions, after every step."""

    copies_type = ClockedCopies

    def __init__(self, sentinels=3, replicas=1, seed=1, tick_ms=100, rules=None):
        self.shard = self.copies_type([f"n{index}" for index in range(replicas + 1)], rules)
        self.copies = {copy.name: copy for copy in self.shard.nodes}
        self.registers = {}  # By sentinel.
        self.sets = {}  # By rank: every set that any sentinel has stored.
        self._current_when_elected = {}
        self._ended_epochs = {}  # By voter ID: the epoch that it had promised when it last voted.
        self._checked = None
        super().__init__(sentinels, sentinels // 2 + 1, replicas, seed, tick_ms)

    def boot_node(self, name):
        self.shard.network = self.network
        return SyncNode(self, name)

    def group(self, sentinel):
        return self[sentinel].machine.groups["main"]

    def lose_data(self, name, data=()):
        """Restart a node with an empty disk, or with an old backup."""
        self.copies[name].restart(data=set(data))
        self.network.restart(name)

    def sure_members(self):
        """Those in every set that a majority may show. A change that a minority stored may yet stand."""
        current = self.shard.current
        possible = [each for rank, each in self.sets.items() if rank >= current.rank]
        return [copy for copy in self.shard.nodes if all(copy.copy_id in each.members for each in possible)]

    def accept_loss(self, sentinel, survivor=None):
        """SENTINEL ACCEPT-LOSS, after which no promise stands for earlier writes."""
        group = self.group(sentinel)
        self[sentinel].machine.set_time(self.network.clock(sentinel))
        self.shard.shown.clear()
        self.leaders_are_unique = False
        failover.accept_loss(group, survivor or best_survivor(group))
        self[sentinel].commit()

    def all_agree(self):
        """Also, every running node is a member, and a write made just now has been acknowledged."""
        if not super().all_agree():
            return False
        primary = self.copies[self.primaries()[0]]
        return (
            primary.is_leading
            and primary.roster.proposer.is_settled
            and primary.roster.proposer.committed == self.shard.current
            and not primary.held
            and all(self.shard.is_member(node.copy) for node in self.running_nodes())
        )

    def check(self, name):
        if name in self.saved:
            super().check(name)
            if not self._note_register(name):
                return
        self.shard.check_promise(self.registers.values())

    def record(self, sentinel, event):
        super().record(sentinel, event)
        name = sentinel.name
        if event.kind == "+vote-for-leader" and (register := self.registers.get(name)):
            self._ended_epochs[register.voter] = register.promised_epoch
        elif event.kind == "+elected-leader":
            self._current_when_elected[name] = self.shard.current
        elif event.kind == "+selected-slave":
            self._only_a_member_is_chosen(name, event.text.split()[2])

    def _note_register(self, name):
        """Returns whether it has changed."""
        store, before = self.group(name).in_sync.store, self.registers.get(name)
        if store is None or store.register == before:
            return False
        register = self.registers[name] = store.register
        stored = register.stored
        if stored is not None and (before is None or stored != before.stored):
            assert self.sets.setdefault(stored.rank, stored) == stored, f"two sets of rank {stored.rank}"
            if stored.epoch <= self._ended_epochs.get(register.voter, 0):
                raise BadFailoverError(f"{name} stored a change from the old primary after it voted")
        return True

    def _only_a_member_is_chosen(self, sentinel, ip):
        """By the node's last report, since it may have lost its disk a moment ago."""
        group, current = self.group(sentinel), self._current_when_elected[sentinel]
        if current is None or group.in_sync.survivor is not None:
            return
        chosen = next(node for node in group.nodes if node.address.host == ip)
        copy_id = chosen.report.fields["insync_copy_id"]
        if not any(copy_id in each.members for rank, each in self.sets.items() if rank >= current.rank):
            raise BadFailoverError(f"{sentinel} chose {self.names_by_ip[ip]}, which is no member")
