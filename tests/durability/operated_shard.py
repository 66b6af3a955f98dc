"""A watched shard whose operator turns sync mode off and on, and makes the sentinels forget it."""

from sentinel.core.effects import Refusal
from sentinel.insync.membership import describe_set
from slotwise_kit.failover.hello import MODE_CHANGE
from tests.durability.copies import BrokenPromiseError, Node
from tests.durability.watched_node import SyncNode
from tests.durability.watched_shard import ClockedCopies, WatchedShard
from tests.simulation.cluster_node import PORT


class ModalCopy(Node):
    """In async mode a primary's roster is not consulted, and a replica gives neither its ID nor its term."""

    is_sync = True
    async_writes = frozenset()  # Taken by this process, since it last became primary.

    def promote(self):
        super().promote()
        self.async_writes = frozenset()

    def set_mode(self, is_sync):
        self.is_sync = is_sync
        if self.follows is None:
            self.held.clear()
            self.begin_claim()
            self.roster.proposer.has_async_writes = is_sync
        else:
            self.disconnect()

    def write(self, flushes=False):
        if self.is_sync:
            super().write(flushes)
        elif self.follows is None:
            self.async_writes |= {len(self.shard.entries)}
            self._emit(("write", len(self.shard.entries)))

    def connect(self):
        term = self.term
        self.term = term if self.is_sync else None
        super().connect()
        self.term = term

    def deliver_acknowledgement(self):
        if self.is_sync:
            super().deliver_acknowledgement()
        elif self.connection:
            self.connection.to_primary.clear()


class ModalCopies(ClockedCopies):
    node_type = ModalCopy


class ModalNode(SyncNode):
    def __init__(self, world, name):
        world.copies[name].address = f"{world.ips[name]}:{PORT}"
        super().__init__(world, name)

    def set_mode(self, is_sync):
        if is_sync != self.copy.is_sync:
            self.copy.set_mode(is_sync)
            for source, (request, _) in self._polls.items():
                self.network.send(self.name, source, ("replies", [(request, Refusal("ERR No primary"))]))
            self._polls.clear()
            for source, connection in self.subscriptions.items():
                self.network.send(self.name, source, ("hello", connection, MODE_CHANGE))

    def facts(self):
        facts = super().facts()
        if self.copy.is_sync:
            return facts
        facts["replication_durability"] = "async"
        return {name: value for name, value in facts.items() if not name.startswith("insync")}

    def obey(self, words):
        if words[0] == "INSYNC" and (not self.copy.is_sync or words[1] == "EXCHANGE"):
            return Refusal("ERR No primary")
        return super().obey(words)

    def _serve_sentinel(self, now_ms, source, connection, boots, requests):
        serve = super()._serve_sentinel if self.copy.is_sync else self.serve
        serve(now_ms, source, connection, boots, requests)


class OperatedShard(WatchedShard):
    """The promise rests from when a node leaves sync mode until a later set is stored."""

    copies_type = ModalCopies
    _lineages = frozenset()

    def boot_node(self, name):
        self.shard.network = self.network
        return ModalNode(self, name)

    @property
    def primary(self):
        (name,) = self.primaries()
        return self.copies[name]

    def set_mode(self, name, is_sync):
        self[name].set_mode(is_sync)
        self.check(name)

    def reset_sentinel(self, name):
        """SENTINEL RESET."""
        self[name].machine.set_time(self.network.clock(name))
        self.leaders_are_unique = False
        self.group(name).forget_members()
        self[name].commit()

    def wipe_sentinel(self, name):
        super().wipe_sentinel(name)
        self.registers.pop(name, None)

    def is_voter(self, name):
        return describe_set(self.group(name)).get("insync-is-voter") == 1

    def all_agree(self):
        if all(copy.is_sync for copy in self.shard.nodes):
            return super().all_agree() and all(map(self.is_voter, self.saved))
        histories = {copy.history.replication_id for copy in self.shard.nodes}
        return len(histories) == 1 and super(WatchedShard, self).all_agree()

    def check(self, name):
        shard = self.shard
        is_async = not all(copy.is_sync for copy in shard.nodes)
        if is_async or any(
            each.is_lapsed and each.stored == shard.current for each in self.registers.values()
        ):
            shard.shown.clear()
        before = shard.current
        super().check(name)
        if shard.current not in (before, None):
            self._no_member_lacks_async_writes()

    def _note_register(self, name):
        store = self.group(name).in_sync.store
        stored = store and store.register.stored
        if stored and stored.lineage not in self._lineages:
            # Most sentinels lost their state in async mode, so ranks start again.
            self._lineages |= {stored.lineage}
            self.shard.current = None
            self.shard._holders.clear()
            self.sets.clear()
        return super()._note_register(name)

    def _no_member_lacks_async_writes(self):
        shard = self.shard
        for primary in (copy for copy in shard.nodes if copy.copy_id == shard.current.primary):
            is_this_reign = (
                primary.roster is not None and primary.roster.proposer.proposal.wanted == shard.current
            )
            for copy in filter(shard.is_member, shard.nodes if is_this_reign else ()):
                if not primary.async_writes <= copy.data:
                    raise BrokenPromiseError(
                        f"the member {copy.name} lacks writes that were made in async mode"
                    )

    def _only_a_member_is_chosen(self, sentinel, ip):
        if "insync-members" in describe_set(self.group(sentinel)):
            super()._only_a_member_is_chosen(sentinel, ip)
