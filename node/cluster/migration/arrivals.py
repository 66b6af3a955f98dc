"""One MIGRATE at its target. The source frames its RESTOREs with `RESTORE key 0 "" MIGRATION <step>`:

BEGIN [node-id term]  Says who sends. From then on an earlier sender of that shard and slot is refused.
CONFIRM timeout-ms    Waits until the linked replicas have the keys.
UNDO                  Removes the keys again, but none that a client has changed. Returns their number.
"""

from time import monotonic
from typing import TYPE_CHECKING, Final

from node.cluster.migration.dialects import DEMOTED, READY, READY_GATED, unconfirmed
from node.core.blocking import Block
from node.core.call import Call
from node.core.client import Client
from node.core.node import Node
from node.replication.manager import Replication
from node.replication.replica_link import ReplicaLink
from node.store.watches import Watch
from slotwise_kit.cluster.slots import key_slot
from slotwise_kit.resp.replies import OK, CommandError, Failure, Reply, Status

if TYPE_CHECKING:
    from node.cluster.protocol.topology import Topology

_FENCED: Final = "FENCED The sender has been replaced, or the slot's move has ended since this MIGRATE began"
_OWNED: Final = (
    "FENCED In sync mode, only a current Slotwise node may MIGRATE with REPLACE into a settled slot"
)
# A replica that has just left may have been promoted. The bus would tell us within this time.
_NEWS_OF_PROMOTION_S: Final = 0.5


class _Arrival:
    def __init__(self, slot: int, sender_id: str, term: int) -> None:
        self.slot = slot
        self.sender_id = sender_id
        self.term = term
        self.standing: object = None
        self.is_fenced = False
        self.links: set[ReplicaLink] = set()
        self.offset = 0
        self.removable: dict[bytes, Watch] = {}


class Arrivals:
    def __init__(self, node: Node, replication: Replication, topology: "Topology | None") -> None:
        self._node = node
        self._topology = topology
        self._replication = replication
        self._feed = replication.feed
        self._by_client: dict[int, _Arrival] = {}
        self._waiting: dict[Client, _Arrival] = {}
        self._settled_at_s = 0.0
        node.hooks.on_reset.append(self._forget)
        node.hooks.on_tick.append(self._review)
        self._feed.on_acknowledged.append(lambda _: self._review())
        self._feed.on_closed.append(self._lose_replica)

    def begin(self, client: Client, key: bytes, sender_id: str, term: int) -> Reply:
        if client.is_script:
            raise CommandError("ERR A script cannot begin a MIGRATION")
        self._forget(client)
        arrival = _Arrival(key_slot(key), sender_id, term)
        if self._is_deposed(arrival):
            raise CommandError(_FENCED)
        for earlier in self._by_client.values():
            earlier.is_fenced |= earlier.slot == arrival.slot and self._share_shard(earlier, arrival)
        arrival.standing, arrival.links = self._standing(arrival), self._linked()
        self._by_client[client.id] = arrival
        return Status((READY if self._replication.durability.leader is None else READY_GATED).decode())

    def fence(self, slot: int) -> None:
        """The slot's move has ended, so whatever is still on its way is out of date."""
        for arrival in self._by_client.values():
            arrival.is_fenced |= arrival.slot == slot and bool(arrival.sender_id)

    def admit(self, call: Call, key: bytes, overwrites: bool) -> None:
        """Before a RESTORE. Raises CommandError."""
        if (arrival := self._by_client.get(call.client.id)) is not None:
            if problem := self._objection(arrival):
                raise CommandError(problem)
        elif overwrites and call.command_name == "restore-asking" and not call.client.trusted:
            # It may be the late word of a deposed node that does not greet.
            is_guarded = self._topology is not None and self._replication.durability.is_on
            if is_guarded and not self._is_importing(key_slot(key)):
                raise CommandError(_OWNED)

    def restored(self, call: Call, key: bytes, overwrote: bool) -> None:
        arrival = self._by_client.get(call.client.id)
        if arrival is not None and (not overwrote or self._is_importing(arrival.slot)):
            arrival.removable.setdefault(key, Watch()).add(call.db, key)

    def confirm(self, call: Call, timeout_ms: int) -> Reply:
        client, arrival = call.client, self._current(call)
        arrival.links |= self._linked()
        self._node.stream.flush()
        arrival.offset = min(client.last_write.replication_offset, self._feed.history.offset)
        if (verdict := self._verdict(arrival)) is not None or not call.can_block:
            return verdict or self._shortfall(arrival)
        if not self._node.pauses.writes:
            self._feed.ask_for_acknowledgements()
        self._waiting[client] = arrival
        return Block(
            timeout_ms=timeout_ms,
            on_timeout=lambda: self._verdict(arrival, is_final=True) or self._shortfall(arrival),
            on_end=lambda: self._stop_waiting(client),
        )

    def undo(self, call: Call) -> Reply:
        """A replaced sender may too, until its successor greets: that has the keys, and serves them."""
        removable = self._current(call, even_if_deposed=True).removable
        keys = [key for key, watch in removable.items() if not watch.spoiled and (call.db, key) in watch.keys]
        self._forget(call.client)
        if removed := [key for key in keys if call.db.delete(key)]:
            call.replicate_as(b"DEL", *removed)
        return len(keys)

    def _current(self, call: Call, even_if_deposed: bool = False) -> _Arrival:
        arrival = self._by_client.get(call.client.id)
        if arrival is None:
            raise CommandError("ERR No MIGRATION has begun on this connection")
        if problem := self._objection(arrival, even_if_deposed):
            raise CommandError(problem)
        return arrival

    def _objection(self, arrival: _Arrival, even_if_deposed: bool = False) -> str:
        if arrival.is_fenced or (not even_if_deposed and self._is_deposed(arrival)):
            return _FENCED
        return "" if self._standing(arrival) == arrival.standing else DEMOTED

    def _verdict(self, arrival: _Arrival, is_final: bool = False) -> Status | Failure | None:
        if problem := self._objection(arrival):
            return Failure(problem)
        lacking = [link for link in arrival.links if link.offset < arrival.offset]
        if any(not link.is_open for link in lacking):
            return self._shortfall(arrival)  # It may have left to take over.
        return None if lacking or (monotonic() < self._settled_at_s and not is_final) else OK

    def _shortfall(self, arrival: _Arrival) -> Failure:
        return Failure(
            unconfirmed(sum(link.offset >= arrival.offset for link in arrival.links), len(arrival.links))
        )

    def _review(self) -> None:
        for client, arrival in list(self._waiting.items()):
            if (verdict := self._verdict(arrival)) is not None:
                self._node.blocking.release(client, verdict)

    def _stop_waiting(self, client: Client) -> None:
        del self._waiting[client]

    def _lose_replica(self, link: ReplicaLink) -> None:
        if self._topology is not None and link.has_acknowledged:
            self._settled_at_s = monotonic() + _NEWS_OF_PROMOTION_S

    def _linked(self) -> set[ReplicaLink]:
        """A writable replica passes on only its primary's writes."""
        return (
            set()
            if self._node.state.is_replica
            else {link for link in self._feed.online() if link.is_following}
        )

    def _standing(self, arrival: _Arrival) -> object:
        replication = self._replication
        return replication.follower, replication.durability.leader, self._is_importing(arrival.slot)

    def _is_importing(self, slot: int) -> bool:
        return self._topology is not None and slot in self._topology.importing

    def _is_deposed(self, arrival: _Arrival) -> bool:
        """By the term, since a sender that was just promoted may still be a replica in our view."""
        sender = self._topology.members.get(arrival.sender_id) if self._topology else None
        successor = self._topology.successor_of(sender) if self._topology and sender else None
        return successor is not None and successor.term > arrival.term

    def _share_shard(self, one: _Arrival, other: _Arrival) -> bool:
        members = self._topology.members if self._topology else {}
        if one.sender_id not in members or other.sender_id not in members:
            return False
        return members[one.sender_id].shard_id == members[other.sender_id].shard_id

    def _forget(self, client: Client) -> None:
        arrival = self._by_client.pop(client.id, None)
        for watch in arrival.removable.values() if arrival else ():
            watch.clear()
