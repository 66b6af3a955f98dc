"""One fault at a time while clients append, and an account of what each cost in writes and in time."""

import time
from dataclasses import dataclass

from tests.faults.actions import ACTIONS
from tests.faults.deployment import RECOVERY_DEADLINE_S
from tests.faults.recovery import await_wholeness
from tests.faults.stage import NotNowError
from tests.faults.writers import Writer
from tests.support.waiting import wait_for

# Every fault outlasts both kinds of failure detection by this much.
EXTRA_HOLD_S = 4.0


@dataclass
class Outcome:
    fault: str
    acknowledged: int
    unknown: int
    lost: int
    refused_but_present: int
    longest_gap_s: float


class GapMeter:
    """Each shard has two writers. The one on the last host is cut off with an isolated primary."""

    def __init__(self, stage):
        self.stage, self.deployment = stage, stage.deployment
        self.near_host = stage.client_hosts[0]
        hosts, indexes = (self.near_host, stage.client_hosts[-1]), range(len(self.deployment.shards))
        self.writers = [Writer(self.deployment, index, host) for index in indexes for host in hosts]
        stage.movable_tags = [writer.key for writer in self.writers]
        stage.hold_s = RECOVERY_DEADLINE_S  # `inject` ends each fault.
        self._wrong_values = set()

    def __enter__(self):
        for writer in self.writers:
            writer.start()
        self._wait_for_writes()
        return self

    def __exit__(self, *_):
        for writer in self.writers:
            writer.stop()

    def inject(self, fault, until=None):
        """Run an action, or several joined by "+", wait for recovery, and check every value so far.

        The fault lasts for a fixed time, or until a condition holds.
        """
        stage, began_s, before = self.stage, time.monotonic(), self._counts()
        stage.ending.clear()
        threads = [stage.spawn(self._insist, ACTIONS[name]) for name in fault.split("+")]
        try:
            hold_s = self.deployment.down_after_ms / 1000 + EXTRA_HOLD_S
            wait_for(until, ignoring=OSError) if until else time.sleep(hold_s)
        finally:
            stage.ending.set()
            for thread in threads:
                thread.join()
        assert not stage.errors, stage.errors[0]
        await_wholeness(stage, is_thorough=True)
        self._wait_for_writes()
        acknowledged, unknown = (now - then for now, then in zip(self._counts(), before, strict=True))
        gap_s = max(writer.longest_gap_s(began_s) for writer in self.writers if writer.host is self.near_host)
        return Outcome(fault, acknowledged, unknown, *self._audit(), gap_s)

    def _insist(self, action):
        wait_for(lambda: action.run(self.stage) is not False, "the action to be taken", ignoring=NotNowError)

    def _counts(self):
        return [
            sum(len(getattr(writer, kind)) for writer in self.writers) for kind in ("acknowledged", "unknown")
        ]

    def _wait_for_writes(self):
        now_s = time.monotonic()
        wait_for(
            lambda: all(each.has_written_since(now_s) for each in self.writers), "writes", RECOVERY_DEADLINE_S
        )

    def _audit(self):
        """Count the values newly lost, and the refused ones newly present."""
        acknowledged = {value for writer in self.writers for value in list(writer.acknowledged)}
        refused = {value for writer in self.writers for value in list(writer.refused)}
        stored = {value for key in {writer.key for writer in self.writers} for value in self._read(key)}
        lost, phantoms = acknowledged - stored - self._wrong_values, (refused & stored) - self._wrong_values
        self._wrong_values |= lost | phantoms
        return len(lost), len(phantoms)

    def _read(self, key):
        def from_its_primary():
            self.deployment.settle()  # An election that began during the fault can end after it.
            replies = (shard.primary.call("LRANGE", key, 0, -1) for shard in self.deployment.shards)
            return next((reply for reply in replies if isinstance(reply, list) and reply), None)

        return wait_for(from_its_primary, f"{key} to be readable", ignoring=OSError)
