"""The rules of atomic moves, each with the edit that takes it out, and what then goes wrong."""

import inspect
import sys
import textwrap
from typing import NamedTuple

from node.cluster.moves.exports import Exports
from node.cluster.moves.imports import Imports
from node.cluster.moves.mover import Mover
from node.cluster.protocol.operations import Operations
from node.cluster.protocol.ownership import Ownership
from node.cluster.protocol.topology import Topology
from tests.simulation import atomic_scenarios as when


class Rule(NamedTuple):
    method: object
    text: str
    without: str
    scenario: object
    symptom: str

    def take_out(self, monkeypatch):
        source = textwrap.dedent(inspect.getsource(self.method))
        assert source.count(self.text) == 1, f"{self.method.__qualname__} no longer says {self.text!r}"
        module, defined = sys.modules[self.method.__module__], {}
        exec(source.replace(self.text, self.without), vars(module), defined)
        owner, name = self.method.__qualname__.split(".")
        monkeypatch.setattr(getattr(module, owner), name, defined[name])


LOST = "without an acknowledged write"
TWICE = "both serve"
OWNERLESS = "knows no owner|do not agree"
STRAY = "stray blocks"
RACE = "the epochs race"

SAVE = "self._shard.save_topology()"
RULES = {
    "barrier before TAKE": Rule(
        Exports._proceed,
        " and move.has_passed_barrier()",
        "",
        when.the_sources_successor_lacks_the_seal,
        LOST,
    ),
    "barrier before the claim": Rule(
        Imports._proceed,
        "COMMITTED and move.has_passed_barrier()",
        "COMMITTED",
        when.the_targets_successor_lacks_the_commit,
        OWNERLESS,
    ),
    "barrier before the answer": Rule(
        Imports._answer, "not question.barrier()", "False", when.a_deposed_target_is_asked, TWICE
    ),
    "sync the AOF": Rule(Imports.hear, "on_disk=True", "", when.the_target_loses_power_after_the_move, LOST),
    "save before RELEASE": Rule(
        Exports._release, SAVE, f"{SAVE} or True", when.the_source_cannot_save_and_restarts, LOST
    ),
    "save before SETTLE": Rule(
        Imports._claim, SAVE, f"{SAVE} or True", when.the_target_cannot_save_and_restarts, STRAY
    ),
    "claim once": Rule(
        Imports._claim, "not move.has_claimed", "True", when.the_target_cannot_save_for_long, RACE
    ),
    "one seal at a time": Rule(
        Exports._may_seal, "self._ledger.seal is None", "True", when.two_moves_leave_one_source_at_once, LOST
    ),
    "no reads after the offer": Rule(
        Exports.still_serves_reads.fget,
        "move.state is State.SEALED",
        "True",
        when.the_source_fails_over_after_the_slots_have_moved_on,
        TWICE,
    ),
    "withhold": Rule(
        Topology.claimed_by,
        "if withholds",
        "if False",
        when.the_source_fails_over_after_the_slots_have_moved_on,
        OWNERLESS,
    ),
    "withhold under a new epoch": Rule(
        Topology.claimed_by,
        "owner.config_epoch != self.sealed_in_epoch",
        "self.sealed_in_epoch < 0",
        when.the_source_raises_its_epoch_after_the_slots_have_moved_on,
        OWNERLESS,
    ),
    "withhold after loading": Rule(
        Mover.note_loaded,
        "self._withhold()",
        "pass",
        when.the_sources_replica_restarts_and_is_promoted,
        OWNERLESS,
    ),
    "keep withheld slots": Rule(
        Ownership._apply_claim,
        " & ~topology.withheld",
        "",
        when.a_late_heartbeat_claims_withheld_slots,
        OWNERLESS,
    ),
    "remember what was taken": Rule(
        Imports._answer,
        "if was_taken",
        "if False",
        when.the_source_fails_over_after_the_slots_have_moved_on,
        LOST,
    ),
    "ask the others": Rule(
        Exports._answer_of_others,
        "others = [",
        "return words.REFUSED\n    others = [",
        when.the_targets_shard_passes_everything_on_and_dissolves,
        LOST,
    ),
    "stop defending at the seal": Rule(
        Operations.offer_slots,
        "if self._topology",
        "if False and self._topology",
        when.the_source_loses_power_while_it_gives_the_slots_back,
        RACE,
    ),
    "defend what was taken": Rule(
        Operations.take_slots,
        "self._ownership.finish_import(slots, source_shard_id)",
        "pass",
        when.a_replica_that_missed_the_move_is_forced_on_the_source,
        "dropped the keys",
    ),
    "remember what was given": Rule(
        Operations.give_slots,
        "topology.exported |= slots",
        "pass",
        when.the_source_loses_power_after_the_move,
        STRAY,
    ),
    "stream before gossip": Rule(
        Ownership._hear_primary,
        "claim.slots &= ~topology.exported",
        "pass",
        when.a_late_heartbeat_follows_the_release,
        LOST,
    ),
    "finish a failover": Rule(
        Ownership._finish_failover,
        "if is_earlier",
        "if False",
        when.the_successor_withholds_all_its_slots,
        "has stayed one",
    ),
    "yield without slots": Rule(
        Ownership._yield_without_slots,
        "if is_later",
        "if False",
        when.the_successor_gives_all_away_before_the_old_primary_returns,
        "has split",
    ),
    "replicas follow the ledger": Rule(
        Mover.hear, "self._follow_owner(entry)", "False", when.the_sources_replica_has_only_the_stream, LOST
    ),
    "snapshots say what was taken": Rule(
        Mover._follow_owner, ", Step.TOOK", ",", when.a_full_sync_passes_over_the_claim, STRAY
    ),
    "snapshots say what was given": Rule(
        Mover._follow_owner, ", Step.GAVE", ",", when.a_full_sync_passes_over_the_release, LOST
    ),
    "a claim decides": Rule(
        Imports._is_decided,
        " or entry.slots & self._context.myself.slots != 0",
        "",
        when.the_target_dies_between_its_claim_and_its_log,
        LOST,
    ),
    "part of a claim decides": Rule(
        Imports._is_decided,
        "& self._context.myself.slots != 0",
        "& ~self._context.myself.slots == 0",
        when.the_target_loses_power_after_passing_some_on,
        LOST,
    ),
    "follow no replica": Rule(
        Ownership._hear_replica,
        "self._follow_onward(sender)  #",
        "pass  #",
        when.a_replica_hears_late_that_its_shard_has_dissolved,
        STRAY,
    ),
    "outlast a replaced primary": Rule(
        Topology.has_replaced_primary,
        "> 1",
        "< 0",
        when.a_replaced_primary_defends_slots_that_have_gone_back,
        RACE,
    ),
    "ignore a replaced primary": Rule(
        Ownership._apply_claim,
        "not (successor or claimant.slots)",
        "False",
        when.a_replaced_primary_defends_slots_that_have_gone_back,
        "has split",
    ),
    "serve nothing hidden": Rule(
        Mover.closed_slots,
        "self.ledger.staged & myself.slots",
        "0",
        when.the_target_dies_between_its_claim_and_its_log,
        LOST,
    ),
    "wait for leftovers": Rule(
        Imports._reason_to_wait,
        "if move.slots & self._ledger.busy or self._shard.has_keys(move.slots)",
        "if False",
        when.the_slots_come_straight_back,
        RACE,
    ),
    "a flush ends an export": Rule(
        Mover.note_flush,
        "self.exports.running.values()",
        "",
        when.the_source_is_flushed_during_the_copy,
        LOST,
    ),
    "a flush ends an import": Rule(
        Mover.note_flush,
        "self.imports.running.values()",
        "",
        when.the_target_is_flushed_during_the_copy,
        LOST,
    ),
}
