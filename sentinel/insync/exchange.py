"""Keeping the in-sync set: the exchange with the primary, and reading the other sentinels' registers.

The sentinel calls the primary and not the other way round. So a node needs no list of sentinels and no
password for them, and only the node that a majority regards as primary can claim the set. Redis has no
counterpart.
"""

from functools import partial
from typing import Final

from sentinel.core.effects import Refusal
from sentinel.core.group import Group
from sentinel.core.members import DataNode, Peer
from sentinel.insync.store import InSyncStore
from slotwise_kit.failover import insync
from slotwise_kit.resp.words import to_bytes, to_text

# The primary answers within a second even when it has no news.
EXCHANGE_PATIENCE_MS: Final = 3000
RETRY_MS: Final = 50  # After an exchange that ended in no proposal.
READ_PERIOD_MS: Final = 1000
READ_PATIENCE_MS: Final = 2000


def is_in_sync_mode(group: Group) -> bool:
    """By the primary's INFO. Failing that by the replicas', and failing that by the saved state."""
    heard = [node for node in group.nodes if node.report.run_id]
    if not heard:
        return group.in_sync.store is not None
    witnesses = [group.primary] if group.primary in heard else heard
    return any(node.report.fields.get("replication_durability") == "sync" for node in witnesses)


def run_exchange(group: Group) -> None:
    context, view = group.context, group.in_sync
    if view.store is None:
        view.store = InSyncStore(insync.Register(f"{context.rng.getrandbits(80):020x}"))
        context.save()
    if context.now_ms > view.survivor_until_ms:
        view.survivor = None
    _report(group, view.store)
    if group.primary.sdown_since_ms is not None and context.now_ms - view.asked_ms >= READ_PERIOD_MS:
        read_peers(group)


def read_peers(group: Group) -> None:
    now_ms = group.in_sync.asked_ms = group.context.now_ms
    for peer in group.peers.values():
        if peer.probe.channel.is_connected:
            on_reply = partial(_on_reading, group, peer, now_ms)
            peer.probe.channel.send(("SENTINEL", "INSYNC", group.name), on_reply)


def has_read_majority(group: Group, since_ms: int) -> bool:
    registers = group.in_sync.registers(since_ms)
    newest = insync.newest_set(registers)
    if newest is None or insync.has_lapsed(newest, registers):
        return len(registers) >= group.majority
    return newest.is_majority([register.voter for register in registers])


def is_cut_off_from_voters(group: Group) -> bool:
    """Whether the primary is down, and too few voters answer for anyone to replace it."""
    sdown_since_ms, since_ms = group.primary.sdown_since_ms, group.context.now_ms - READ_PATIENCE_MS
    return (
        sdown_since_ms is not None and sdown_since_ms <= since_ms and not has_read_majority(group, since_ms)
    )


def _report(group: Group, store: InSyncStore) -> None:
    primary, view = group.primary, group.in_sync
    channel = primary.insync_link
    channel.close_if_stalled(EXCHANGE_PATIENCE_MS)
    if channel.pending_count:
        return
    if view.is_exchanging:
        view.is_exchanging, view.alert_since_ms = False, group.context.now_ms
    # After a switch, the node's last INFO may be from before its promotion.
    is_new = primary.report_as_of_ms < group.switched_ms
    is_callable = is_new or (primary.report.is_primary and primary.control.is_connected)
    is_callable = is_callable and primary.wrong_node is None
    if not is_callable or (view.called is primary and group.context.now_ms - view.called_ms < RETRY_MS):
        return
    view.called, view.called_ms = primary, group.context.now_ms
    if view.survivor is primary:
        channel.send(("INSYNC", "ACCEPT-LOSS"), partial(_on_loss_accepted, group))
    settings = group.settings
    report = insync.Report(store.register, len(group.peers) + 1, settings.quorum, settings.down_after_ms)
    on_reply = partial(_on_proposal, group, store, primary)
    channel.send(("INSYNC", "EXCHANGE", to_text(insync.encode(report))), on_reply, needs_saved_state=True)


def _on_proposal(group: Group, store: InSyncStore, sender: DataNode, reply: object) -> None:
    view, context = group.in_sync, group.context
    if sender is not group.primary:
        return
    if not isinstance(reply, str):
        if view.is_exchanging:
            view.is_exchanging, view.alert_since_ms = False, context.now_ms
            context.group_to_step = group.name
        return
    try:
        proposal = insync.decode_proposal(to_bytes(reply))
    except insync.BadMessageError:
        return
    before = store.register
    store.receive(context.now_ms, proposal)
    if store.register != before:
        context.save()
        _tell_changes(group, before.stored, store.register.stored)
    if proposal.is_stuck != view.is_stuck:
        group.tell("warning", "+insync-stuck" if proposal.is_stuck else "-insync-stuck")
    view.proposed_ms, view.is_stuck = context.now_ms, proposal.is_stuck
    if proposal.wanted is not None:
        view.holder_run_id = sender.report.run_id
    view.is_exchanging, view.called = False, None
    _report(group, store)
    view.is_exchanging = True


def _tell_changes(group: Group, old: insync.InSyncSet | None, new: insync.InSyncSet | None) -> None:
    if new is None:
        return
    if old is None or old.members != new.members:
        group.tell("notice", "+insync", detail=f"#members {','.join(sorted(new.members.values()))}")
    if old is not None and new.accepted_losses > old.accepted_losses:
        group.tell("warning", "+loss-accepted", detail=f"#count {new.accepted_losses}")


def _on_loss_accepted(group: Group, reply: object) -> None:
    if not isinstance(reply, Refusal):
        group.in_sync.survivor = None


def _on_reading(group: Group, peer: Peer, asked_ms: int, reply: object) -> None:
    group.context.group_to_step = group.name
    if not isinstance(reply, str):
        return  # Redis's sentinel, or one that has yet to see this group in sync mode.
    try:
        register = insync.decode_register(to_bytes(reply))
    except insync.BadMessageError:
        return
    readings = {run_id: seen for run_id, seen in group.in_sync.readings.items() if run_id in group.peers}
    group.in_sync.readings = readings | {peer.run_id: (asked_ms, register)}
