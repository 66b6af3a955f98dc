"""One move as either end sees it, and what the state machines need of the node around them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum
from typing import Final, Protocol, TypeAlias

from node.cluster.moves.ledger import Entry
from node.cluster.protocol.topology import Member

# From the source
BEGIN: Final = "BEGIN"  # name slots source-id source-shard
SYNC: Final = "SYNC"  # Answer once all so far is on your replicas and your disk.
FINISH: Final = "FINISH"  # No more data follows.
TAKE: Final = "TAKE"  # current-epoch
RESOLVE: Final = "RESOLVE"  # name slots target-shard. On a new connection: did you take them?
# From the target
ACCEPTED: Final = "ACCEPTED"
SYNCED: Final = "SYNCED"
READY: Final = "READY"
TAKEN: Final = "TAKEN"
PASSED_ON: Final = "PASSED-ON"  # Taken, and since given to another shard.
REFUSED: Final = "REFUSED"  # Not taken, and never to be.
FAILED: Final = "FAILED"  # reason. It says nothing of who has the slots.

TIMED_OUT: Final = "Timed out after too long with no interaction"
FLUSHED: Final = "Data was flushed"

# Whether all that was written before it was made is safe. Once true, it stays so while the role lasts.
Barrier: TypeAlias = Callable[[], bool]


class State(Enum):
    """The values are Valkey's, where it has the state."""

    CONNECTING = "connecting"
    COPYING = "snapshotting"
    CATCHING_UP = "waiting-to-pause"
    SEALED = "failover-granted"
    OFFERED = "waiting-for-takeover"
    RESOLVING = "resolving"

    WAITING = "waiting-for-slots"
    RECEIVING = "receiving-snapshot"
    FOLLOWING = "waiting-for-paused"
    FINISHING = "failover-requested"
    READY = "waiting-for-offer"
    COMMITTED = "taking-over"
    ON_PRIMARY = "occurring-on-primary"

    SUCCESS = "success"
    FAILED = "failed"
    CANCELLED = "cancelled"


class Channel(Protocol):
    """A connection between the two primaries. It delivers in order, until it is lost."""

    def send(self, *words: str) -> None: ...

    def close(self) -> None:
        """Nothing more is heard from it, not even that it has closed."""


class Outlet(Channel, Protocol):
    """The source's end."""

    def start_copying(self) -> None:
        """Send the slots' keys as they are now, and after them every write to those slots."""

    def has_sent_snapshot(self) -> bool: ...

    def backlog_bytes(self) -> int:
        """The writes that wait for their turn to be sent."""

    def stop_copying(self) -> None:
        """Writes from now on are not sent."""


@dataclass(eq=False)
class Move:
    name: str
    slots: int
    source_id: str
    target_id: str
    shard_id: str  # Of the other end.
    is_export: bool
    state: State
    created_ms: int
    updated_ms: int
    heard_ms: int  # From the other end.
    message: str = ""
    barrier: Barrier | None = field(default=None, repr=False)  # What the present state waits for.
    barrier_ms: int = 0
    # For the node to fill in and to show.
    max_bytes_per_s: int = 0
    total_keys: int = 0
    copied_keys: int = 0
    copied_bytes: int = 0
    copy_on_write_bytes: int = 0

    @property
    def is_over(self) -> bool:
        return self.state in (State.SUCCESS, State.FAILED, State.CANCELLED)

    def enter(self, state: State, now_ms: int, barrier: Barrier | None = None) -> None:
        self.state, self.updated_ms = state, now_ms
        self.await_barrier(barrier, now_ms)

    def await_barrier(self, barrier: Barrier | None, now_ms: int) -> None:
        self.barrier, self.barrier_ms = barrier, now_ms

    def has_passed_barrier(self) -> bool:
        return self.barrier is not None and self.barrier()


@dataclass
class Limits:
    silence_ms: int = 60_000  # Also how long replicas may take to confirm.
    pause_ms: int = 5000
    backlog_bytes: int = 0  # The most with which writes are paused. Negative for any.
    # For tests, which must catch a move half-way.
    prevents_pause: bool = False
    prevents_takeover: bool = False


class Shard(Protocol):
    """This node's keys, write stream and replicas."""

    def is_in_charge(self) -> bool:
        """Whether this node is a primary that may write now: loaded, confirmed, and not paused."""

    def obstacle(self) -> str:
        """Why this shard can take no part in a move, such as a replica that would not understand it."""

    def record(self, entry: Entry) -> None:
        """Put the entry in the write stream, and apply it to the ledger."""

    def barrier(self, on_disk: bool = False) -> Barrier:
        """Safe means that any successor of this node has it. In sync mode it also takes a round."""

    def save_topology(self) -> bool: ...

    def has_keys(self, slots: int) -> bool: ...

    def is_migrating_keys(self) -> bool:
        """Whether a MIGRATE is under way, which will remove keys when it ends."""

    def dial(self, move: Move, member: Member) -> Outlet:
        """Begin to connect. What is sent meanwhile waits."""
