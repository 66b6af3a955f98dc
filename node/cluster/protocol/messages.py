"""What nodes tell each other. `codec` has the binary form. Redis: `clusterMsg` in cluster.h."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Final

# Leaves room to count on from any epoch that we accept, and fits the signed integers of replies.
MAX_COUNTER: Final = 2**63 - 2**32

# Flags that describe a node, with their values on the wire.
PRIMARY: Final = 1
REPLICA: Final = 2
PFAIL: Final = 4  # Unreachable, in one node's opinion.
FAIL: Final = 8  # Unreachable, in the opinion of most primaries.
MYSELF: Final = 16
HANDSHAKE: Final = 32
NO_ADDRESS: Final = 64
NO_FAILOVER: Final = 512

# Flags that describe a message (`mflags`). The first byte is Redis's; Redis ignores the last, which is ours.
PAUSED: Final = 1 << 16  # The primary has stopped writes for a manual failover, so its offset is final.
FORCED: Final = 2 << 16  # Vote although the candidate's primary has not failed.
READS_EXTENSIONS: Final = 4 << 16
FROM_SLOTWISE: Final = 0x80
HOLDS_DATA: Final = 0x40  # A replica with its shard's data, even if its offset is still 0.
STEPPING_ASIDE: Final = 0x20  # A primary that came back with less data than a replica.
LOADING: Final = 0x10  # Its offset is not known yet.
INVITATION: Final = 0x08  # A primary that is about to stop asks this replica to begin a manual failover.
MIRRORS_SLOTS: Final = 0x04  # Sends and reads the notices of `open_slots`, in either mode.
REPLACING: Final = 0x02  # A replica that holds its primary to have failed, or has been told to replace it.
HAS_PULSE: Final = 0x01  # Understands LISTEN.


class Kind(IntEnum):
    PING = 0
    PONG = 1
    MEET = 2
    FAIL = 3
    PUBLISH = 4
    VOTE_REQUEST = 5  # FAILOVER_AUTH_REQUEST
    VOTE = 6  # FAILOVER_AUTH_ACK
    UPDATE = 7
    HANDOVER_REQUEST = 8  # MFSTART
    MODULE = 9
    PUBLISH_SHARD = 10
    LISTEN = 0x5357  # Ours. The connection on which it comes is to carry the receiver's pulse.


HEARTBEATS: Final = frozenset({Kind.PING, Kind.PONG, Kind.MEET})


@dataclass(frozen=True, slots=True)
class Address:
    """`port` speaks TLS if the bus does; `other_port` is then the plain one, and the reverse."""

    ip: str = ""
    port: int = 0
    bus_port: int = 0
    other_port: int = 0

    def or_at(self, ip: str) -> "Address":
        """This address, with `ip` filled in if it has none."""
        return Address(self.ip or ip, self.port, self.bus_port, self.other_port)


@dataclass(slots=True)
class GossipEntry:
    """What the sender of a heartbeat believes about a third node."""

    node_id: str
    address: Address
    flags: int
    ping_sent_s: int
    pong_received_s: int


@dataclass(frozen=True, slots=True)
class Details:
    """Heartbeat extensions that Redis 7.0 does not know, and would log a warning for each time."""

    shard_id: str
    nodename: str = ""
    published: str = ""
    forgotten: tuple[tuple[str, int], ...] = ()  # Node IDs, each with the seconds left of its ban.


@dataclass(slots=True)
class Claim:
    """A primary's claim to slots. `term` orders the promotions within one shard; 0 means unknown."""

    node_id: str
    config_epoch: int
    slots: int
    term: int


@dataclass(slots=True)
class Message:
    """Every message describes its sender. A replica gives its primary's slots and config epoch."""

    kind: Kind
    sender: str
    address: Address  # The IP is empty unless the sender announces one.
    flags: int
    primary_id: str
    current_epoch: int
    config_epoch: int
    term: int
    slots: int
    offset: int
    mflags: int
    cluster_ok: bool
    # Heartbeats
    gossip: Sequence[GossipEntry] = ()
    hostname: str = ""
    details: Details | None = None
    # FAIL
    failed_id: str = ""
    # UPDATE
    claim: Claim | None = None
    # PUBLISH and PUBLISH_SHARD
    channel: bytes = b""
    payload: bytes = b""

    @property
    def sender_reads_details(self) -> bool:
        return self.details is not None or self.mflags & FROM_SLOTWISE != 0
