"""Moving one slot by hand, in steps, so that a fault can fall between any two."""

from node.wire.slots import key_slot
from tests.faults.deployment import RECOVERY_DEADLINE_S
from tests.support.resp import Error
from tests.support.waiting import wait_for


class Move:
    """Each step goes to whichever node heads the shard at the time, and may be repeated."""

    def __init__(self, key, source, target):
        self.key, self.slot, self.source, self.target = key, key_slot(key.encode()), source, target

    def open(self):
        self._set_slot(self.target, "IMPORTING", self.source)
        self._set_slot(self.source, "MIGRATING", self.target)

    def migrate(self):
        _insist(self.source.primary, "MIGRATE", *self.target.primary.address, self.key, 0, 5000, "REPLACE")

    def finish(self):
        self.migrate()
        for shard in (self.target, self.source):
            self._set_slot(shard, "NODE", self.target)

    def _set_slot(self, shard, state, other):
        _insist(shard.primary, "CLUSTER", "SETSLOT", self.slot, state, other.primary.call("CLUSTER MYID"))


def _insist(node, *command):
    replies = []

    def is_accepted():
        replies[:] = [node.call(*command)]
        return not isinstance(replies[0], Error)

    try:
        wait_for(is_accepted, timeout_s=RECOVERY_DEADLINE_S, ignoring=OSError)
    except AssertionError:
        raise AssertionError(f"{node.address} kept refusing {command}: {replies}") from None
