"""One MIGRATE at its target. The source frames its RESTOREs with `RESTORE key 0 "" MIGRATION <step>`:

BEGIN [node-id term]  Says who sends. From then on an earlier sender of that shard and slot is refused.
CONFIRM timeout-ms    Waits until the linked replicas have the keys.
UNDO                  Removes the keys again, but none that a client has changed. Returns their number.

Redis has no counterpart: `restoreCommand` in cluster.c takes each key on its own.
"""

from time import monotonic
from typing import TYPE_CHECKING, Final

from node.cluster.migration.dialects import DEMOTED, READY, READY_GATED, unconfirmed
from node.core.block import Block
from node.core.call import Call
from node.core.client import Client
from node.core.node import Node
from node.replication.manager import Replication
from node.replication.replica_link import ReplicaLink
from node.store.watches import Watch
from slotwise_kit.cluster.slots import key_slot
from slotwise_kit.resp.replies import OK, CommandError, Failure, Reply, Status
from slotwise_kit.server.command import ASKING

if TYPE_CHECKING:
    from node.cluster.protocol.topology import Topology

_FENCED: Final = "FENCED The sender has been replaced, or the slot's move has ended since this MIGRATE began"
_OWNED: Final = (
    "FENCED In sync mode, only a current Slotwise node may MIGRATE with REPLACE into a settled slot"
)
# A replica that has just left may have been promoted. The bus would tell us within this time.
_NEWS_OF_PROMOTION_S: Final = 0.5


class _Transfer:
    def __init__(self, slot: int, sender_id: str, term: int) -> None:
        self.slot = slot
        self.sender_id = sender_id
        self.term = term
        self.role: object = None
        self.is_fenced = False
        self.links: set[ReplicaLink] = set()
        self.offset = 0
        self.removable: dict[bytes, Watch] = {}


class IncomingTransfers:
    def __init__(self, node: Node, replication: Replication, topology: "Topology | None") -> None:
        self._node = node
        self._topology = topology
        self._replication = replication
        self._feed = replication.feed
        self._by_client: dict[int, _Transfer] = {}
        self._waiting: dict[Client, _Transfer] = {}
        self._settled_at_s = 0.0
        node.hooks.on_reset.append(self._forget)
        node.hooks.on_tick.append(self._review)
        self._feed.on_acknowledged.append(lambda _: self._review())
        self._feed.on_closed.append(self._lose_replica)

    def begin(self, client: Client, key: bytes, sender_id: str, term: int) -> Reply:
        if client.is_script:
            raise CommandError("ERR A script cannot begin a MIGRATION")
        self._forget(client)
        transfer = _Transfer(key_slot(key), sender_id, term)
        if self._is_deposed(transfer):
            raise CommandError(_FENCED)
        for earlier in self._by_client.values():
            earlier.is_fenced |= earlier.slot == transfer.slot and self._share_shard(earlier, transfer)
        transfer.role, transfer.links = self._role(transfer), self._linked()
        self._by_client[client.id] = transfer
        return Status((READY if self._replication.durability.leader is None else READY_GATED).decode())

    def fence(self, slot: int) -> None:
        """The slot's move has ended, so whatever is still on its way is out of date."""
        for transfer in self._by_client.values():
            transfer.is_fenced |= transfer.slot == slot and bool(transfer.sender_id)

    def admit(self, call: Call, key: bytes, overwrites: bool) -> None:
        """Before a RESTORE. Raises CommandError."""
        if (transfer := self._by_client.get(call.client.id)) is not None:
            if problem := self._objection(transfer):
                raise CommandError(problem)
        elif overwrites and call.command.flags & ASKING and not call.client.trusted:
            # It may be a delayed RESTORE from a replaced primary that sends no BEGIN.
            is_guarded = self._topology is not None and self._replication.durability.is_on
            if is_guarded and not self._is_importing(key_slot(key)):
                raise CommandError(_OWNED)

    def restored(self, call: Call, key: bytes, overwrote: bool) -> None:
        transfer = self._by_client.get(call.client.id)
        if transfer is not None and (not overwrote or self._is_importing(transfer.slot)):
            transfer.removable.setdefault(key, Watch()).add(call.db, key)

    def confirm(self, call: Call, timeout_ms: int) -> Reply:
        client, transfer = call.client, self._current(call)
        transfer.links |= self._linked()
        self._node.stream.flush()
        transfer.offset = min(client.last_write.replication_offset, self._feed.history.offset)
        if (verdict := self._verdict(transfer)) is not None or not call.can_block:
            return verdict or self._shortfall(transfer)
        if not self._node.pauses.writes:
            self._feed.ask_for_acknowledgements()
        self._waiting[client] = transfer
        return Block(
            timeout_ms=timeout_ms,
            on_timeout=lambda: self._verdict(transfer, is_final=True) or self._shortfall(transfer),
            on_end=lambda: self._stop_waiting(client),
        )

    def undo(self, call: Call) -> Reply:
        """Allowed even to a replaced sender until its successor sends BEGIN: that has the keys too."""
        removable = self._current(call, even_if_deposed=True).removable
        keys = [key for key, watch in removable.items() if not watch.spoiled and (call.db, key) in watch.keys]
        self._forget(call.client)
        if removed := [key for key in keys if call.db.delete(key)]:
            call.replicate_as(b"DEL", *removed)
        return len(keys)

    def _current(self, call: Call, even_if_deposed: bool = False) -> _Transfer:
        transfer = self._by_client.get(call.client.id)
        if transfer is None:
            raise CommandError("ERR No MIGRATION has begun on this connection")
        if problem := self._objection(transfer, even_if_deposed):
            raise CommandError(problem)
        return transfer

    def _objection(self, transfer: _Transfer, even_if_deposed: bool = False) -> str:
        if transfer.is_fenced or (not even_if_deposed and self._is_deposed(transfer)):
            return _FENCED
        return "" if self._role(transfer) == transfer.role else DEMOTED

    def _verdict(self, transfer: _Transfer, is_final: bool = False) -> Status | Failure | None:
        if problem := self._objection(transfer):
            return Failure(problem)
        lacking = [link for link in transfer.links if link.offset < transfer.offset]
        if any(not link.is_open for link in lacking):
            return self._shortfall(transfer)  # It may have left to take over.
        return None if lacking or (monotonic() < self._settled_at_s and not is_final) else OK

    def _shortfall(self, transfer: _Transfer) -> Failure:
        return Failure(
            unconfirmed(sum(link.offset >= transfer.offset for link in transfer.links), len(transfer.links))
        )

    def _review(self) -> None:
        for client, transfer in list(self._waiting.items()):
            if (verdict := self._verdict(transfer)) is not None:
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

    def _role(self, transfer: _Transfer) -> object:
        replication = self._replication
        return replication.follower, replication.durability.leader, self._is_importing(transfer.slot)

    def _is_importing(self, slot: int) -> bool:
        return self._topology is not None and slot in self._topology.importing

    def _is_deposed(self, transfer: _Transfer) -> bool:
        """By the term, since a sender that was just promoted may still be a replica in our view."""
        sender = self._topology.members.get(transfer.sender_id) if self._topology else None
        successor = self._topology.successor_of(sender) if self._topology and sender else None
        return successor is not None and successor.term > transfer.term

    def _share_shard(self, one: _Transfer, other: _Transfer) -> bool:
        members = self._topology.members if self._topology else {}
        if one.sender_id not in members or other.sender_id not in members:
            return False
        return members[one.sender_id].shard_id == members[other.sender_id].shard_id

    def _forget(self, client: Client) -> None:
        transfer = self._by_client.pop(client.id, None)
        for watch in transfer.removable.values() if transfer else ():
            watch.clear()
