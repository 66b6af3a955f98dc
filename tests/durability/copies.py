"""A shard's nodes under `replication-durability sync`, and the promise that they must keep.

They run the real proposer, roster, rounds and history. `shard.py` drives them with an adversary, and
`watched_shard.py` with real sentinels.
"""

from collections import deque
from dataclasses import dataclass, field

from node.replication.empty_primary import has_lost_its_data
from node.replication.history import History
from node.replication.insync import term as terms
from node.replication.insync.proposer import Proposer
from node.replication.insync.roster import Roster
from node.replication.insync.rounds import Rounds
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
    rounds: type = Rounds
    store: type = InSyncStore
    may_replace: object = terms.may_replace
    keeps_membership: object = terms.keeps_membership
    renews_copy_id_after_loss: bool = True
    holds_reads: bool = True
    halts_without_disk: bool = True
    leaves_on_divergence: bool = True
    vouches_for_empty_primary: bool = True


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
        self.address = name
        self.data = set()
        self.copy_id = shard.new_id()
        self.term = None
        self.history = History(shard.new_id)
        self.roster = None
        self.follows = None
        self.connection = None
        self.held = deque()  # (offset, the writes that the reply shows, those shown before it that it lacks)
        self.rounds = None
        self.frozen_disk = None  # What a restart will find, while the disk takes no writes.
        self.fails_next_write = False
        self.run_id, self.primary_run_id = shard.new_id(), ""
        self.started_empty = self.is_refusing = False
        self.is_vouched_for = False  # It restarted with all its data, or an operator has accepted the loss.

    @property
    def is_leading(self):
        return self.roster is not None and self.roster.is_leading

    @property
    def is_halted(self):
        return self.frozen_disk is not None and self.shard.rules.halts_without_disk

    @property
    def has_keys(self):
        return bool(self.data) and max(self.data) not in self.shard.flushes

    def promote(self):
        self._leave_role()
        self.follows = None
        self.history.start_recording(BACKLOG_BYTES)
        self.history.branch()
        self.begin_claim()

    def begin_claim(self):
        rules = self.shard.rules
        proposer = rules.proposer(
            self.copy_id, self.address, self.shard.new_id(), self.term.epoch if self.term else 0
        )
        self.roster = rules.roster(proposer, self.history.offset)
        self.rounds = rules.rounds(self.history.offset)

    def follow(self, primary):
        self._leave_role()
        if primary is not self.follows:
            self.primary_run_id = ""  # Someone chose this primary, so it may be empty.
        self.follows = primary

    def restart(self, data=None):
        """Crash and come back in the same role, with all its data or with `data`."""
        if self.frozen_disk is not None:
            (self.data, self.copy_id, self.term), self.frozen_disk = self.frozen_disk, None
        self.is_vouched_for = data is None and self.term is not None
        if data is not None:
            self.data, self.term, self.primary_run_id = data, None, ""
            if self.shard.rules.renews_copy_id_after_loss:
                self.copy_id = self.shard.new_id()
        self.history = History(self.shard.new_id)
        self.run_id, self.started_empty = self.shard.new_id(), not self.has_keys
        if self.follows is None:
            self.promote()
        else:
            self.follow(self.follows)

    def freeze_disk(self):
        if self.frozen_disk is None:
            self.frozen_disk = (set(self.data), self.copy_id, self.term)
            self.held.clear()
            self.disconnect()

    def mend_disk(self):
        if self.frozen_disk is not None:
            self.frozen_disk = None
            self.disconnect()

    def accept_loss(self):
        self.is_vouched_for = True
        self.roster.proposer.accept_loss()

    def write(self, flushes=False):
        if self.is_leading and not self.is_halted:
            number = len(self.shard.entries)
            if flushes:
                self.shard.flushes.add(number)
            self._emit(("write", number))
            self.held.append((self.history.offset, {number}, set()))

    def read(self):
        """Or any other command that changes nothing."""
        if not self.is_leading or self.is_halted:
            return
        if not self.shard.rules.holds_reads:
            self.shard.shown |= self.data
            return
        offset = self.history.offset
        needed = offset if self.roster.is_alone else self.rounds.join(offset)
        self.held.append((needed, set(self.data), self.shard.shown - self.data))
        self._release()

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
        self.is_refusing = self.has_keys and has_lost_its_data(
            primary._origin(), self.primary_run_id, self.history.replication_id
        )
        if self.is_refusing:
            return
        connection = Connection(primary)
        primary.rounds.note_sent(primary.history.offset)
        if (
            self.history.backlog is not None
            and primary.history.obstacle_to_resuming(self.history.position) is None
        ):
            missed = primary.history.backlog.since(self.history.offset)
            connection.to_replica.append((self._resume, primary.history.replication_id, missed))
        else:
            term = primary.roster.term if primary.is_leading else None
            primary.roster.proposer.hear_follower(self.copy_id, self.term.epoch if self.term else 0)
            if not self.shard.rules.may_replace(term, self.term):
                return
            connection.to_replica.append((self._load, primary.history.position, set(primary.data), term))
        self.connection, self.primary_run_id = connection, primary.run_id

    def disconnect(self):
        connection, self.connection = self.connection, None
        if connection and connection.copy_id and connection.primary.roster:
            connection.primary.roster.disconnect(self.shard.now_ms, connection.copy_id)

    def receive_stream(self):
        if self.connection and self.connection.to_replica:
            connection = self.connection
            connection.primary.rounds.note_sent(connection.primary.history.offset)
            handle, *arguments = connection.to_replica.popleft()
            handle(*arguments)
            progress = (f"halted{self.copy_id}", 0) if self.is_halted else (self.copy_id, self.history.offset)
            connection.to_primary.append(progress)

    def deliver_acknowledgement(self):
        if self.connection and self.connection.to_primary:
            primary = self.connection.primary
            self.connection.copy_id, offset = self.connection.to_primary.popleft()
            primary.roster.proposer.hear_follower(self.connection.copy_id)
            primary.roster.acknowledge(self.shard.now_ms, self.connection.copy_id, self.address, offset)
            primary._release()

    def _release(self):
        if self.is_halted:
            return
        safe_offset = self.roster.release(self.history.offset)
        while self.held and self.held[0][0] <= safe_offset:
            _, shows, lacks = self.held.popleft()
            if lacks & self.shard.shown:
                raise BrokenPromiseError(f"{self.name} answered a read that lacks {lacks}")
            self.shard.shown |= shows
        if self.rounds.is_probe_due(self.history.offset, safe_offset):
            self._emit(("probe", None))

    def _origin(self):
        is_vouched_for = (
            self.is_leading and self.is_vouched_for and self.shard.rules.vouches_for_empty_primary
        )
        return {
            "role": "master",
            "run_id": self.run_id,
            "master_replid": self.history.replication_id,
            "started_empty": str(int(self.started_empty)),
            "insync_vouched": str(int(is_vouched_for)),
        }

    def _emit(self, entry):
        encoded = len(self.shard.entries).to_bytes(ENTRY_BYTES)
        self.shard.entries.append(entry)
        self._apply(encoded)
        for replica in self.shard.nodes:
            if replica.connection and replica.connection.primary is self:
                replica.connection.to_replica.append((replica._apply, encoded))

    def _apply(self, encoded):
        for start in range(0, len(encoded), ENTRY_BYTES):
            entry = encoded[start : start + ENTRY_BYTES]
            kind, value = self.shard.entries[int.from_bytes(entry)]
            if kind == "write" and self.fails_next_write and self.follows is not None:
                self.fails_next_write = False
                if self.shard.rules.leaves_on_divergence:
                    self.copy_id = self.shard.new_id()
                    self.history.break_off()
                    self.disconnect()
                    return
            elif kind == "write":
                self.data.add(value)
            elif kind == "term":
                self.term = terms.later_term(self.term, value)
            self.history.append(entry)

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
        self.data, self.term, self.started_empty = data, term, False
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

    node_type = Node

    def __init__(self, names, rules=None):
        self.rules = rules or Rules()
        self.entries = []
        self.flushes = set()  # The writes that leave no key.
        self.shown = set()  # The writes that some client was told of.
        self.current = None  # The newest set that a majority ever stored.
        self._ids = 0
        self._holders = {}
        self.nodes = [self.node_type(self, name) for name in names]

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
