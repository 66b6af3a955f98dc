"""A shard's nodes under `replication-durability sync`, and the promise that they must keep.

They run the real proposer, roster and history. `shard.py` drives them with an adversary, and
`watched_shard.py` with real sentinels.
"""

from collections import deque
from dataclasses import dataclass, field

from node.replication.history import History
from node.replication.insync import term as terms
from node.replication.insync.proposer import Proposer
from node.replication.insync.roster import Roster
from sentinel.insync.store import InSyncStore

ENTRY_BYTES = 4
BACKLOG_BYTES = 1 << 20


class BrokenPromiseError(AssertionError):
    pass


@dataclass(frozen=True)
class Rules:
    """The parts of the protocol, so that a test can swap one for a broken one."""

    proposer: type = Proposer
    roster: type = Roster
    store: type = InSyncStore
    may_replace: object = terms.may_replace
    keeps_membership: object = terms.keeps_membership
    renews_copy_id_after_loss: bool = True
    holds_reads: bool = True


@dataclass
class Connection:
    """A replica's link. Like TCP, it keeps order and may stall or break."""

    primary: "Node"
    to_replica: deque = field(default_factory=deque)
    to_primary: deque = field(default_factory=deque)
    copy_id: str | None = None


class Node:
    def __init__(self, shard, name):
        self.shard, self.name = shard, name
        self.data = set()
        self.copy_id = shard.new_id()
        self.term = None
        self.history = History(shard.new_id)
        self.roster = None
        self.follows = None
        self.connection = None
        self.held = deque()  # (offset, the writes that the reply shows)

    @property
    def is_leading(self):
        return self.roster is not None and self.roster.is_leading

    def promote(self):
        self._leave_role()
        self.follows = None
        self.history.start_recording(BACKLOG_BYTES)
        self.history.branch()
        rules = self.shard.rules
        proposer = rules.proposer(
            self.copy_id, self.name, self.shard.new_id(), self.term.epoch if self.term else 0
        )
        self.roster = rules.roster(proposer, self.history.offset)

    def follow(self, primary):
        self._leave_role()
        self.follows = primary

    def restart(self, data=None):
        """Crash and come back in the same role, with all its data or with `data`."""
        if data is not None:
            self.data, self.term = data, None
            if self.shard.rules.renews_copy_id_after_loss:
                self.copy_id = self.shard.new_id()
        self.history = History(self.shard.new_id)
        if self.follows is None:
            self.promote()
        else:
            self.follow(self.follows)

    def write(self):
        if self.is_leading:
            self._emit(("write", len(self.shard.entries)))
            self.held.append((self.history.offset, {len(self.shard.entries) - 1}))

    def read(self):
        if self.is_leading and self.shard.rules.holds_reads:
            self.held.append((self.history.offset, set(self.data)))
        elif self.is_leading:
            self.shard.shown |= self.data

    def hear(self, report):
        self.roster.proposer.receive(self.shard.now_ms, report)
        if term := self.roster.unannounced_term():
            self._emit(("term", term))
            self.roster.begin_term(term, self.history.offset)

    def tick(self):
        if self.roster is not None:
            self.roster.tick(self.shard.now_ms, self.history.offset)
            self._release()

    def connect(self):
        primary = self.follows
        if primary is None or self.connection is not None or primary.roster is None:
            return
        connection = Connection(primary)
        if primary.history.obstacle_to_resuming(self.history.position) is None:
            missed = primary.history.backlog.since(self.history.offset)
            connection.to_replica.append((self._resume, primary.history.replication_id, missed))
        else:
            term = primary.roster.term if primary.is_leading else None
            if not self.shard.rules.may_replace(term, self.term):
                return
            connection.to_replica.append((self._load, primary.history.position, set(primary.data), term))
        self.connection = connection

    def disconnect(self):
        connection, self.connection = self.connection, None
        if connection and connection.copy_id and connection.primary.roster:
            connection.primary.roster.disconnect(self.shard.now_ms, connection.copy_id)

    def receive_stream(self):
        if self.connection and self.connection.to_replica:
            handle, *arguments = self.connection.to_replica.popleft()
            handle(*arguments)
            self.connection.to_primary.append((self.copy_id, self.history.offset))

    def deliver_acknowledgement(self):
        if self.connection and self.connection.to_primary:
            primary = self.connection.primary
            self.connection.copy_id, offset = self.connection.to_primary.popleft()
            primary.roster.acknowledge(self.shard.now_ms, self.connection.copy_id, self.name, offset)
            primary._release()

    def _release(self):
        safe_offset = self.roster.release(self.history.offset)
        while self.held and self.held[0][0] <= safe_offset:
            self.shard.shown |= self.held.popleft()[1]

    def _emit(self, entry):
        encoded = len(self.shard.entries).to_bytes(ENTRY_BYTES)
        self.shard.entries.append(entry)
        self._apply(encoded)
        for replica in self.shard.nodes:
            if replica.connection and replica.connection.primary is self:
                replica.connection.to_replica.append((replica._apply, encoded))

    def _apply(self, encoded):
        self.history.append(encoded)
        for start in range(0, len(encoded), ENTRY_BYTES):
            kind, value = self.shard.entries[int.from_bytes(encoded[start : start + ENTRY_BYTES])]
            if kind == "write":
                self.data.add(value)
            else:
                self.term = terms.later_term(self.term, value)

    def _resume(self, replication_id, missed):
        if replication_id != self.history.replication_id:
            self.history.branch(replication_id)
        self._apply(missed)

    def _load(self, position, data, term):
        if not self.shard.rules.keeps_membership(term, self.term):
            if self.shard.is_member(self) and not self.shard.shown <= data:
                raise BrokenPromiseError(
                    f"a full sync destroyed acknowledged writes on the member {self.name}"
                )
            self.copy_id = self.shard.new_id()
        self.data, self.term = data, term
        self.history.adopt(position, BACKLOG_BYTES)

    def _leave_role(self):
        self.disconnect()
        for replica in self.shard.nodes:
            if replica.connection and replica.connection.primary is self:
                replica.disconnect()
        self.roster = None
        self.held.clear()


class Copies:
    """The nodes, and what clients were told. A driver supplies `now_ms`, and calls `check_promise`."""

    def __init__(self, names, rules=None):
        self.rules = rules or Rules()
        self.entries = []
        self.shown = set()  # The writes that some client was told of.
        self.current = None  # The newest set that a majority ever stored.
        self._ids = 0
        self._holders = {}
        self.nodes = [Node(self, name) for name in names]

    def new_id(self):
        self._ids += 1
        return f"{self._ids:x}"

    def is_member(self, node):
        return self.current is not None and node.copy_id in self.current.members

    def check_promise(self, registers):
        for register in registers:
            stored = register.stored
            if stored and (self.current is None or stored.rank > self.current.rank):
                # A voter that has since lost its disk still counts, as no later majority can include it.
                self._holders.setdefault(stored.rank, set()).add(register.voter)
                if stored.is_majority(self._holders[stored.rank]):
                    self.current = stored
        leaders = [node for node in self.nodes if node.is_leading]
        newest = max(leaders, key=lambda node: node.roster.term.epoch, default=None)
        if newest and newest.roster.term.epoch >= self.current.epoch and not self.shown <= newest.data:
            raise BrokenPromiseError(f"the current primary {newest.name} lacks {self.shown - newest.data}")
        for node in self.nodes:
            if self.is_member(node) and not self.shown <= node.data:
                raise BrokenPromiseError(f"the member {node.name} lacks {self.shown - node.data}")
