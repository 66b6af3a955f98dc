"""Atomic slot moves between real nodes."""

import os

from tests.support.clusters import node_id
from tests.support.waiting import wait_for

ENDED = ("success", "failed", "cancelled")


def moves_of(node):
    """GETSLOTMIGRATIONS as dicts of text and numbers, the newest first."""
    return [
        {
            name.decode(): value.decode() if isinstance(value, bytes) else value
            for name, value in zip(flat[::2], flat[1::2], strict=True)
        }
        for flat in node.call("CLUSTER GETSLOTMIGRATIONS")
    ]


def begin_move(source, target, first, last=None, *options):
    """Returns the move's name."""
    slots = (first, first if last is None else last)
    reply = source.call("CLUSTER", "MIGRATESLOTS", "SLOTSRANGE", *slots, "NODE", node_id(target), *options)
    assert reply == "OK", reply
    return moves_of(source)[0]["name"]


def await_state(node, name, *states):
    """Returns the move's fields. Without `states`, it waits for any end."""

    def reached():
        return next(
            (m for m in moves_of(node) if m["name"] == name and m["state"] in (states or ENDED)), None
        )

    return wait_for(reached, f"the move to be {' or '.join(states) or 'over'}")


def move_slots(source, target, first, last=None):
    ended = await_state(source, begin_move(source, target, first, last))
    assert ended["state"] == "success", ended


def hold_moves(node, step, is_held=True):
    """`step` is "PAUSE" for a source, or "FAILOVER" for a target."""
    assert node.call("DEBUG", "SLOTMIGRATION", f"PREVENT-{step}", int(is_held)) == "OK"


def stop_at(node, step, when="AFTER"):
    """It will stop itself at this state or ledger entry, "BEFORE" or "AFTER" what it wrote there has left."""
    assert node.call("DEBUG", "SLOTMIGRATION", f"STOP-{when}", step) == "OK"


def has_stopped(node):
    """True once for each stop."""
    pid, status = os.waitpid(node.process.pid, os.WUNTRACED | os.WNOHANG)
    assert not pid or os.WIFSTOPPED(status), f"the server exited:\n{node.log()[-2000:]}"
    return pid != 0
