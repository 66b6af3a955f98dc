"""Rounds of overlapping actions on one deployment. After each, it must recover and its history be sound."""

import threading
import time
from collections import Counter, defaultdict
from dataclasses import dataclass, field

from tests.faults import operating, recovery
from tests.faults.actions import ACTIONS, select
from tests.faults.checker import describe, find_violations
from tests.faults.clients import Clients
from tests.faults.history import append_history
from tests.faults.stage import NotNowError

MODE_OFF = "written while the mode was off, and nodes failed or changed roles"
# The released version is known to fail under the other kinds, and async mode promises nothing under them.
WHILE_RELEASED = ("kills", "pauses", "partitions", "failovers", "restarts")
WHILE_MODE_OFF = ("kills", "pauses", "partitions", "sentinel-state", "restarts")
BESIDE_MOVES = (*WHILE_RELEASED, "disks", "wipes", "sentinel-state")
OLD_KEYS_AUDITED = 40
UPGRADE_ACTIONS = 25
MAX_OVERLAP = 5  # On a slow machine faults last longer, and more would leave the clients nothing to check.


class ViolationError(Exception):
    """The history is not linearizable."""


@dataclass
class Tally:
    """What a run has done, over all its deployments."""

    actions: Counter = field(default_factory=Counter)
    declined: Counter = field(default_factory=Counter)
    outcomes: Counter = field(default_factory=Counter)
    mishaps: Counter = field(default_factory=Counter)
    finished_moves: int = 0
    recoveries_s: list = field(default_factory=list)
    memberless: int = 0
    repointed: int = 0
    violations: int = 0
    stranded: int = 0
    errors: int = 0


class Rounds:
    def __init__(self, stage, names, tally, interval_s):
        self._stage, self._names, self._tally, self._interval_s = stage, names, tally, interval_s
        stage.mishaps = tally.mishaps
        self._histories = defaultdict(list)
        self._old_keys = []
        self._threads = []
        self._drawn, self._lock = Counter(), threading.Lock()

    def ordinary(self, count):
        self._play(lambda: self._draw_for(count, self._names))

    def operate(self, count):
        """The operator gives one command after another. Each begins in calm, and most then meet a fault."""
        stage = self._stage
        commands = self._of_kinds(["moves", "members"] if stage.deployment.clustered else ["failovers"])
        commands += [name for name in self._names if name.startswith("admin-")]
        others = [name for name in self._names if name not in commands]
        if not (commands and others):
            return self.ordinary(count)
        return self._play(lambda: self._one_by_one(count // 2, commands, others, within_s=1.5, share=0.7))

    def move_atomically(self, count):
        """One move after another, amid faults. cluster-admin is not run, so no `fix` follows."""
        moves = select(["atomic-moves"], clustered=True)
        others = [name for name in self._of_kinds(BESIDE_MOVES) if not name.startswith("admin-")]
        self._play(lambda: self._one_by_one(count, moves, others, within_s=0.3, share=0.5))

    def _one_by_one(self, count, commands, others, within_s, share):
        """That share of the commands is followed, within that time, by another action."""
        stage = self._stage
        for _ in range(count):
            threads = [stage.spawn(self._act, commands)]
            time.sleep(stage.random.uniform(0, within_s))
            if stage.random.random() < share:
                threads.append(stage.spawn(self._act, others))
            yield from threads
            for thread in threads:
                thread.join()

    def accept_loss(self):
        def script():
            self._stage.hold(at_least=1)
            operating.accept_loss(self._stage)
            self._count("accept-loss")
            yield from ()

        self._play(script)

    def upgrade(self):
        """A rolling restart from the released version, amid other actions."""
        stage = self._stage
        names = [name for name in self._of_kinds(WHILE_RELEASED) if name != "rolling-restart"]

        def script():
            upgrading = stage.spawn(self._upgrade_all)
            for _ in range(UPGRADE_ACTIONS):
                if upgrading.is_alive():
                    yield from self._draw_for(1, names)
            upgrading.join()

        self._play(script)

    def switch_mode(self, count, *, is_calm):
        """Off and on again, amid other actions. If `is_calm`, those leave the nodes alone."""
        stage = self._stage
        names = self._of_kinds(["sentinel-state"] if is_calm else WHILE_MODE_OFF)
        before = self._lineages()

        def switch(mode):
            stage.is_mode_off = mode == "async"
            operating.set_mode(stage, mode)
            self._count(f"mode-{mode}")

        def script():
            switch("async")
            yield from self._draw_for(count // 2, names)
            yield stage.spawn(switch, "sync")
            yield from self._draw_for(count - count // 2, names)

        self._play(script, lambda: None if is_calm and self._lineages() == before else MODE_OFF)

    def finish(self):
        """Read every key that the deployment was ever given."""
        recovery.audit(self._stage, self._old_keys)
        self._check()

    def _lineages(self):
        return {node: (info["role"], info["master_replid"]) for node, info in self._stage.roles().items()}

    def _of_kinds(self, kinds):
        return [name for name in self._names if ACTIONS[name].kind in kinds]

    def _upgrade_all(self):
        stage = self._stage
        while any(map(stage.is_released, stage.servers)):
            try:
                operating.restart_next(stage)
                self._count("upgrade")
            except NotNowError:
                time.sleep(0.2)

    def _draw_for(self, count, names):
        for _ in range(count):
            time.sleep(self._interval_s * self._stage.random.uniform(0.2, 1.8))
            while sum(thread.is_alive() for thread in self._threads) >= MAX_OVERLAP:
                time.sleep(0.05)
            yield self._stage.spawn(self._act, names)

    def _act(self, names):
        """Run an action that is possible now, favouring those that have had less than their share."""
        stage, drawn = self._stage, self._drawn
        lag = {name: (drawn[name] + 2 * stage.random.random()) / ACTIONS[name].weight for name in names}
        for name in sorted(names, key=lag.get):
            drawn[name] += 1
            try:
                return self._count(name, is_declined=ACTIONS[name].run(stage) is False)
            except NotNowError:
                drawn[name] -= 1
        return None

    def _count(self, name, is_declined=False):
        with self._lock:
            (self._tally.declined if is_declined else self._tally.actions)[name] += 1

    def _play(self, script, excuse=lambda: None):
        """`script` yields the threads of the actions that it starts."""
        stage, self._threads = self._stage, []
        stage.note("a round begins")
        stage.ending.clear()
        try:
            with Clients(stage):
                try:
                    for thread in script():
                        self._threads.append(thread)
                    stage.hold(at_least=1)
                finally:
                    stage.ending.set()
                    for thread in self._threads:
                        thread.join()
                stage.note("the faults have ended")
                ended_s = time.monotonic()
                lost_tags = recovery.await_service(stage)
                if not lost_tags:
                    self._tally.recoveries_s.append(time.monotonic() - ended_s)
                    stage.note("every shard serves")
                    self._tally.repointed += recovery.await_wholeness(stage, is_thorough=False)
            keys = [key for key in stage.workload.take_keys() if key.tag not in lost_tags]
            if lost_tags:
                self._give_up(lost_tags)
            old = stage.random.sample(self._old_keys, min(OLD_KEYS_AUDITED, len(self._old_keys)))
            recovery.audit(stage, keys)
        except recovery.StrandedError:
            self._check(excuse())
            raise
        self._check(reason := excuse())
        self._old_keys += [] if reason else keys
        recovery.audit(stage, old)
        self._check()

    def _give_up(self, tags):
        """No copy has kept its data. The history so far is checked, but these keys are never read again."""
        stage = self._stage
        self._old_keys = [key for key in self._old_keys if key.tag not in tags]
        for name in recovery.memberless_shards(stage):
            stage.tell(stage.deployment.sentinels[0], "SENTINEL", "ACCEPT-LOSS", name)
            self._tally.memberless += 1
        if recovery.await_service(stage):
            raise recovery.StrandedError("A shard has no member even after ACCEPT-LOSS")
        recovery.await_wholeness(stage, is_thorough=False)

    def _check(self, excuse=None):
        """Save and check what the clients have recorded since the last time."""
        stage = self._stage
        operations, stage.operations = stage.operations, []
        for operation in operations:
            operation.excuse = operation.excuse or excuse
            self._tally.outcomes["excused" if operation.excuse else operation.outcome] += 1
            self._histories[operation.key].append(operation)
        append_history(stage.folder / "history.jsonl", operations)
        keys = {operation.key for operation in operations}
        if violations := find_violations(each for key in keys for each in self._histories[key]):
            raise ViolationError(describe(violations))
        if stage.errors:
            raise RuntimeError("\n".join(stage.errors))
