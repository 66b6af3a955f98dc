"""A primary that wakes from a long stall may have been replaced. It holds writes until it knows.

Without this it would acknowledge all that clients sent meanwhile, and then lose it. Redis has no counterpart.
"""

from collections.abc import Iterator
from time import monotonic
from typing import Final, NamedTuple, Protocol

from node.core.node import Node
from node.replication import hello_channel
from node.replication.feed import Feed, random_id
from node.replication.replica_link import ReplicaLink
from node.server.pulse import Pulse
from slotwise_kit.failover.hello import ROLE_QUESTION
from slotwise_kit.process.log import log
from slotwise_kit.server.client import BaseClient

_PAUSE: Final = "role_check"
# Sentinels, Redis's too, name each connection `sentinel-ID-PURPOSE` with the start of their ID.
_NAME_PREFIX: Final = b"sentinel-"
_SHORT_ID_BYTES: Final = 8
# For a sentinel that has not told us its own.
ASSUMED_DOWN_AFTER_S: Final = 3.0
MAX_SENTINELS: Final = 256


class Witness(Protocol):
    """Someone who could have replaced this primary, or would know of it."""

    def ask_after(self, silence_s: float) -> bool:
        """Begin to ask afresh if so long a silence could have caused a failover, and say whether it could."""

    def has_confirmed(self) -> bool: ...


class RoleCheck:
    def __init__(self, node: Node, feed: Feed, pulse: Pulse) -> None:
        self._node = node
        self.sentinels = SentinelWitness(node)
        self._replicas = _ReplicaWitness(feed, self.sentinels)
        self.witnesses: list[Witness] = [self.sentinels, self._replicas]
        self._awaited: list[Witness] = []
        self._deadline_s = 0.0
        pulse.on_silence.append(self._on_stall)
        pulse.on_round.append(self._on_loop_round)
        node.add_info("replication", lambda: {"writes_held_after_stall": bool(self._awaited)})

    def review(self) -> None:
        """End the pause once this node is known to be primary or replica, or the timeout has passed."""
        if not self._awaited:
            return
        if self._node.state.is_replica:
            log.warning("This node was replaced while it was stalled.")
        elif all(witness.has_confirmed() for witness in self._awaited):
            log.info("This node is still the primary. Writes go on.")
        elif monotonic() >= self._deadline_s:
            log.warning("No word came within 'stall-hold-timeout' of who is primary. Writes go on.")
        else:
            return
        self._awaited = []
        self.sentinels.stop_asking()
        self._node.pauses.end(_PAUSE)

    def _on_stall(self, silence_s: float) -> None:
        node, config = self._node, self._node.config
        # In sync mode a replaced primary can acknowledge nothing.
        if node.state.is_replica or config.replication_durability == "sync" or not config.stall_hold_timeout:
            return
        asked = [witness for witness in self.witnesses if witness.ask_after(silence_s)]
        if not asked:
            return
        if not self._awaited:
            log.warning("Stalled for %.1f s. Holding writes until it is clear who is primary.", silence_s)
        self._awaited = list(dict.fromkeys(self._awaited + asked))
        self._deadline_s = monotonic() + config.stall_hold_timeout / 1000
        node.pauses.begin(_PAUSE)

    def _on_loop_round(self) -> None:
        self.review()
        self.sentinels.repeat_question()
        if not self._awaited:
            # Noted ahead of any stall, since sentinels and replicas disconnect during one.
            self.sentinels.note_connected()
            self._replicas.note_connected()


class Confirmation(NamedTuple):
    """A sentinel's word that it takes this node for the primary, and is not replacing it."""

    sentinels: int  # How many it knows of, itself included.
    has_voted: bool  # For another sentinel's failover, which may be going on.


class SentinelWitness:
    """Slotwise's sentinels, asked through their subscriptions. Each answers with PULSE CONFIRM."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._down_after_s: dict[bytes, float] = {}  # By short ID.
        self._watching: set[bytes] = set()
        self._token = b""
        self._confirmations: dict[bytes, Confirmation] = {}

    @property
    def includes_other_kinds(self) -> bool:
        """Whether a sentinel watches that would not understand the question."""
        return not self._watching <= self._down_after_s.keys()

    def introduce(self, sentinel_id: bytes, down_after_ms: int) -> None:
        known, short_id = self._down_after_s, sentinel_id[:_SHORT_ID_BYTES]
        known.pop(short_id, None)
        known[short_id] = down_after_ms / 1000
        if len(known) > MAX_SENTINELS:
            del known[next(iter(known))]

    def note_connected(self) -> None:
        self._watching = {short_id for short_id, _ in self._subscribers()}

    def could_suspect(self, silence_s: float) -> bool:
        return any(silence_s > self._down_after_s.get(each, ASSUMED_DOWN_AFTER_S) for each in self._watching)

    def ask_after(self, silence_s: float) -> bool:
        if self.includes_other_kinds or not self.could_suspect(silence_s):
            return False
        # Answers from before the stall may still be on their way, so each question has its own token.
        self._token, self._confirmations = random_id()[:16].encode(), {}
        return True

    def repeat_question(self) -> None:
        if not self._token:
            return
        for short_id, client in self._subscribers():
            if short_id not in self._confirmations or self._confirmations[short_id].has_voted:
                hello_channel.tell(client, ROLE_QUESTION + self._token.decode())

    def stop_asking(self) -> None:
        self._token = b""

    def hear(self, sentinel_id: bytes, token: bytes, confirmation: Confirmation) -> None:
        if token == self._token and len(self._confirmations) < MAX_SENTINELS:
            self._confirmations[sentinel_id[:_SHORT_ID_BYTES]] = confirmation

    def has_confirmed(self) -> bool:
        """A failover has a leader, and a majority that voted for it. Rule out either."""
        confirmations = self._confirmations.values()
        sentinels = max((each.sentinels for each in confirmations), default=1)
        has_everyone = len(confirmations) >= sentinels
        return has_everyone or 2 * sum(not each.has_voted for each in confirmations) > sentinels

    def _subscribers(self) -> Iterator[tuple[bytes, BaseClient]]:
        for client in hello_channel.subscribers(self._node):
            if client.name.startswith(_NAME_PREFIX):
                yield client.name.removeprefix(_NAME_PREFIX)[:_SHORT_ID_BYTES], client


class _ReplicaWitness:
    """Stands in for sentinels that cannot be asked: a replica that still acknowledges was not promoted."""

    def __init__(self, feed: Feed, sentinels: SentinelWitness) -> None:
        self._feed = feed
        self._sentinels = sentinels
        self._names: set[str] = set()
        self._asked_at_offset = 0

    def note_connected(self) -> None:
        is_needed = self._sentinels.includes_other_kinds
        self._names = {link.name for link in self._feed.online() if link.uses_psync} if is_needed else set()

    def ask_after(self, silence_s: float) -> bool:
        if not self._names or not self._sentinels.could_suspect(silence_s):
            return False
        self._feed.ask_for_acknowledgements(even_if_asked=True)
        self._asked_at_offset = self._feed.history.offset
        return True

    def has_confirmed(self) -> bool:
        return self._names <= {link.name for link in self._feed.online() if self._has_answered(link)}

    def _has_answered(self, link: ReplicaLink) -> bool:
        return link.offset >= self._asked_at_offset
