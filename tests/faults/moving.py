"""Atomic moves of the workload's slots, in which one end meets a fault at a chosen step."""

import time
from contextlib import ExitStack, suppress
from typing import NamedTuple

from slotwise_kit.cluster.slots import key_slot
from tests.faults.faults import cut_off, stay_dead
from tests.faults.resharding import choose_move
from tests.faults.stage import require
from tests.faults.wholeness import followed_by
from tests.support.moves import has_stopped
from tests.support.waiting import is_waiting, wait_for

STEP_PATIENCE_S = 4
BALLAST_BYTES = 600_000  # So much goes in pieces, from a child, and soon has the AOF rewritten.


class Step(NamedTuple):
    end: str
    name: str  # A state or a ledger entry, as DEBUG SLOTMIGRATION takes it.
    other_dies_at: str | None = None  # For a step that only a failing move takes.


STEPS = [
    Step("source", "connecting"),
    Step("target", "waiting-for-slots"),
    Step("target", "import"),
    Step("source", "snapshotting"),
    Step("source", "waiting-to-pause"),
    Step("target", "waiting-for-paused"),
    Step("source", "seal"),
    Step("target", "failover-requested"),
    Step("target", "waiting-for-offer"),
    Step("source", "waiting-for-takeover"),
    Step("target", "commit"),
    Step("target", "settle"),
    Step("source", "release"),
    Step("source", "clear"),
    Step("target", "abort", other_dies_at="snapshotting"),
    Step("source", "unseal", other_dies_at="failover-requested"),
    Step("source", "resolving", other_dies_at="commit"),
]
MOMENTS = ("BEFORE", "AFTER")  # What the node wrote at that step has left it.


def killed(stage, node, _):
    node.kill()
    stay_dead(stage, node)


def stalled(stage, *_):
    stage.hold()


def isolated(stage, node, other):
    """From everyone, or from the other end alone."""
    network, ends = stage.deployment.network, ([node.host], [other.host])
    is_total = stage.random.random() < 0.6
    cut = network.partition(ends[0]) if is_total else network.cut(ends, ends[::-1])
    with cut_off(stage, f"{node} from {'the rest' if is_total else other}", cut):
        node.resume()
        stage.hold(at_least=1)


def deposed(stage, node, _):
    replicas = [each for each, info in stage.roles().items() if followed_by(info) == node.endpoint]
    form = stage.random.choice([(), ("FORCE",), ("TAKEOVER",), ("TAKEOVER",)])
    if not (replicas and stage.tell(replicas[0], "CLUSTER", "FAILOVER", *form)):
        return False
    time.sleep(stage.random.uniform(0, 0.3) if form else 0)
    return True


MISHAPS = {"killed": killed, "stalled": stalled, "cut-off": isolated, "failed-over": deposed}


def move(stage):
    return _begin(stage, *_choose_ends(stage))


def move_with(stage, mishap):
    """Each step has its turn. Success means that the node reached it, and met the mishap there."""
    slot, source, target = _choose_ends(stage)
    turns = [(step, moment, mishap) for step in STEPS for moment in MOMENTS]
    turn = step, moment, _ = min(turns, key=lambda each: (stage.mishaps[each], stage.random.random()))
    node, other = (source, target) if step.end == "source" else (target, source)
    with stage.claim(node, *([other] if step.other_dies_at else [])), ExitStack() as stack:
        stack.callback(_disarm, node)
        stage.tell(node, "DEBUG", "SLOTMIGRATION", f"STOP-{moment}", step.name)
        if step.other_dies_at:
            stack.callback(_disarm, other)
            stage.tell(other, "DEBUG", "SLOTMIGRATION", "STOP-BEFORE", step.other_dies_at)
        if not _begin(stage, slot, source, target):
            return False
        if step.other_dies_at:
            if not _stops(other):
                return False
            other.kill()
            stack.callback(stage.spawn(stay_dead, stage, other).join)
        if not _stops(node):
            return False
        stage.note(f"{node}, the {step.end}, has stopped {moment.lower()} {step.name}: {mishap}")
        has_struck = MISHAPS[mishap](stage, node, other) is not False
        stage.mishaps[turn] += has_struck
        node.resume()
        return has_struck


def _choose_ends(stage):
    slot, source, target = choose_move(stage)
    roles = stage.roles()
    require(
        all(
            node in roles and roles[node].get("insync_state", "leading") == "leading"
            for node in (source, target)
        )
    )
    return slot, source, target


def _begin(stage, slot, source, target):
    """A source may stop before it has answered, so this does not wait long."""
    tag = next(tag for tag in stage.movable_tags if key_slot(tag.encode()) == slot)
    with suppress(OSError), source.dial() as link:
        link("SET", f"{{{tag}}}ballast:0", bytes(BALLAST_BYTES if stage.random.random() < 0.3 else 1))
        link.send("CLUSTER", "MIGRATESLOTS", "SLOTSRANGE", slot, slot, "NODE", target.call("CLUSTER MYID"))
        reply = "no reply yet" if is_waiting(link) else link.read()
        stage.note(f"{source} is to move slot {slot} to {target} -> {reply}")
        return isinstance(reply, str)
    return False


def _stops(node):
    deadline_s = time.monotonic() + STEP_PATIENCE_S
    while time.monotonic() < deadline_s:
        if has_stopped(node):
            return True
        time.sleep(0.005)
    return False


def _disarm(node):
    """It may reach the step at any moment until then."""

    def has_answered():
        node.resume()
        return node.process.poll() is not None or node.call("DEBUG SLOTMIGRATION STOP-AFTER none")

    wait_for(has_answered, f"{node} to go on", ignoring=OSError)
    time.sleep(0.1)
    node.resume()
