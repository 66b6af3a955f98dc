"""Schedules that random faults seldom hit. Block 0 moves from p0's shard to p1's, and perhaps on or back.

Each returns its world, for the caller to heal and finish.
"""

from node.cluster.moves.ledger import Step
from node.cluster.moves.move import State
from node.cluster.protocol.context import Origin
from node.cluster.protocol.messages import Kind
from tests.simulation.atomic_world import MovingWorld

EVEN = ([0, 1], [2, 3], [4, 5])


class Stage(MovingWorld):
    def __init__(self, shares=EVEN, replicas=1, *, sync=True, **settings):
        super().__init__(shares, replicas, sync=sync, require_full_coverage=False, **settings)
        self.finish()

    def run_to(self, step):
        before = self.outcomes[step]
        self.network.run_until(lambda: self.outcomes[step] > before, 5000, step_ms=1)

    def move(self, source, target, until=Step.CLEAR, blocks=(0,)):
        self.start_move(source, target, list(blocks))
        self.run_to(until)

    def wait(self, duration_ms):
        """Clients write to block 0 meanwhile."""
        for _ in range(duration_ms // 50):
            self.network.run(50)
            self.use(0, writes=True)

    def deafen(self, *group):
        """They hear no gossip from the rest."""
        self.network.isolate(*group, outbound=False)

    def promote(self, name):
        self.promote_member(self[name].myself.shard_id)

    def hold_heartbeat(self, sender, receiver):
        """Returns what delivers it, late."""
        message = self[sender].machine.context.message(Kind.PONG)
        origin = Origin(self.ips[sender], self.ips[receiver])
        return lambda: self[receiver].machine.receive(self.network.now_ms, message, origin)

    def leave_source_in_doubt(self):
        """The target takes the block, and the source's shard hears nothing of it."""
        self.move("p0", "p1", until=Step.COMMIT)
        self.deafen(*self.layout["p0"], "p0")
        self.data_cuts |= {(other, name) for other in ("p1", "r1a") for name in ("p0", "r0a")}
        self.network.run(50)

    def pass_on(self, blocks=(0,)):
        self.move("p1", "p2", Step.SETTLE, blocks)
        self.wait(100)


def the_sources_successor_lacks_the_seal():
    world = Stage()
    world.move("p0", "p1", until=Step.SEAL)
    world.data_cuts.add(("p0", "r0a"))
    world.deafen("r0a")
    world.wait(100)
    world.promote("r0a")
    world.wait(300)
    return world


def the_targets_successor_lacks_the_commit():
    world = Stage()
    world.deafen("r1a")
    world.move("p0", "p1", until=Step.COMMIT)
    world.data_cuts.add(("p1", "r1a"))
    world.wait(100)
    world.promote("r1a")
    world.wait(300)
    return world


def a_deposed_target_is_asked():
    world = Stage()
    world.deafen("p1")
    world.network.cut("r1a", "r0a")
    world.deafen("r0a")
    world.promote("r1a")
    world.wait(150)
    world.move("p0", "r1a", until=Step.COMMIT)
    world.crash("p0")
    world.promote("r0a")
    world.wait(300)
    return world


def the_source_cannot_save_and_restarts():
    world = Stage(replicas=0)
    world.disks["p0"].is_full = True
    world.move("p0", "p1", until=Step.SETTLE)
    world.wait(100)
    world.network.cut("p1", "p0")
    world.network.cut("p1", "p2")
    world.bounce("p0")
    world["p0"].topology.current_epoch += 5
    world.disks["p0"].is_full = False
    world["p0"].turn(world["p0"].topology.bump_config_epoch)
    world.wait(500)
    return world


def the_target_cannot_save_and_restarts():
    world = Stage(replicas=0)
    world.disks["p1"].is_full = True
    world.network.isolate("p1", inbound=False)
    world.move("p0", "p1", until=Step.COMMIT)
    world.wait(200)
    world.bounce("p1")
    return world


def the_target_cannot_save_for_long():
    world = Stage()
    world.disks["p1"].is_full = True
    world.move("p0", "p1", until=Step.COMMIT)
    world.wait(500)
    return world


def the_source_fails_over_after_the_slots_have_moved_on():
    world = Stage()
    world.leave_source_in_doubt()
    world.pass_on()
    world["r0a"].topology.observe_epoch(50)
    world.promote("r0a")
    world.wait(300)
    return world


def the_source_raises_its_epoch_after_the_slots_have_moved_on():
    world = Stage()
    world.leave_source_in_doubt()
    world.pass_on()
    world["p0"].topology.observe_epoch(50)
    world["p0"].turn(world["p0"].topology.bump_config_epoch)
    world.wait(700)
    return world


def the_sources_replica_restarts_and_is_promoted():
    world = Stage()
    world.move("p0", "p1", until=State.OFFERED)
    world.data_cuts.add(("p0", "p1"))
    world.crash("p0")
    world.bounce("r0a")
    world.wait(350)
    world.deafen("r0a")
    world.data_cuts.clear()
    world.run_to(Step.SETTLE)
    world.pass_on()
    world["r0a"].topology.observe_epoch(50)
    world.promote("r0a")
    world.wait(100)
    return world


def the_targets_shard_passes_everything_on_and_dissolves():
    world = Stage()
    world.leave_source_in_doubt()
    world.pass_on(blocks=(0, 2, 3))
    world["r0a"].topology.observe_epoch(50)
    world.promote("r0a")
    world.wait(100)
    return world


def the_targets_shard_refuses_and_dissolves():
    world = Stage()
    world.move("p0", "p1", until=State.OFFERED)
    world.data_cuts |= {("p0", "p1"), ("p0", "r1a")}
    world["p0"].outlets[0].reset()
    world.pass_on(blocks=(2, 3))
    return world


def the_successor_withholds_all_its_slots():
    world = Stage(allow_replica_migration=False, replicas=2, sync=False)
    world.move("p0", "p1", until=State.OFFERED, blocks=(0, 1))
    world.data_cuts |= {(name, "p1") for name in ("p0", "r0a", "r0b")}
    world["r0a"].turn(world["r0a"].machine.operations.fail_over, True)
    world.wait(300)
    assert world["p0"].myself.is_replica, "the replaced primary has stayed one"
    return world


def the_successor_gives_all_away_before_the_old_primary_returns():
    world = Stage(allow_replica_migration=False)
    world.crash("p0")
    world.promote("r0a")
    world.wait(200)
    world.move("r0a", "p1", blocks=(0, 1))
    world.network.restart("p0")
    world.network.cut("r0a", "p0")
    world.wait(600)
    return world


def a_full_sync_passes_over_the_end_of_the_move(primary, replica):
    world = Stage()
    world.deafen(replica)
    world.move("p0", "p1", until=Step.SETTLE)
    world.crash(replica)
    world.wait(100)
    world.network.restart(replica)
    world.wait(450)
    world.crash(primary)
    world.promote(replica)
    world.wait(100)
    return world


def a_full_sync_passes_over_the_release():
    return a_full_sync_passes_over_the_end_of_the_move("p0", "r0a")


def a_full_sync_passes_over_the_claim():
    return a_full_sync_passes_over_the_end_of_the_move("p1", "r1a")


def the_target_dies_between_its_claim_and_its_log():
    world = Stage(replicas=0)
    world.move("p0", "p1", until=State.OFFERED)
    world["p1"].dies_after_save = True
    world.run_to(Step.COMMIT)
    world.deferral = 0.99
    world.wait(600)
    world.deferral = 0
    return world


def the_source_loses_power_while_it_gives_the_slots_back():
    world = Stage(replicas=0, sync=False)
    world.network.cut("p0", "p1")
    world.move("p0", "p1")
    world["p1"].log.sync()
    world.move("p1", "p0", until=State.OFFERED)
    world.lose_power("p1")
    world.bounce("p1")
    return world


def the_target_loses_power_after_the_move():
    world = Stage(replicas=0, sync=False)
    world.move("p0", "p1")
    world.lose_power("p1")
    world.bounce("p1")
    return world


def the_target_loses_power_after_passing_some_on():
    world = Stage(([0, 1, 2], [3], [4, 5]), replicas=0, sync=False)
    world.move("p0", "p1", blocks=(0, 1))
    world.pass_on()
    world.lose_power("p1")
    world.bounce("p1")
    return world


def the_source_loses_power_after_the_move():
    world = Stage(replicas=0, sync=False)
    world.move("p0", "p1")
    world.lose_power("p0")
    world.bounce("p0")
    return world


def the_target_is_flushed_during_the_copy():
    world = Stage()
    world.move("p0", "p1", until=State.FOLLOWING)
    world["p1"].turn(world["p1"].run_flush)
    return world


def the_slots_come_straight_back():
    world = Stage()
    world.move("p0", "p1", until=Step.SETTLE)
    world.disks["p0"].is_full = True
    world.start_move("p1", "p0", [0])
    world.wait(300)
    return world


def a_replica_is_promoted_without_gossip(primary, replica):
    world = Stage()
    world.deafen(replica)
    world.move("p0", "p1")
    world.wait(50)
    world.crash(primary)
    world.promote(replica)
    world.wait(200)
    return world


def the_sources_replica_has_only_the_stream():
    return a_replica_is_promoted_without_gossip("p0", "r0a")


def the_targets_replica_has_only_the_stream():
    return a_replica_is_promoted_without_gossip("p1", "r1a")


def a_replica_that_missed_the_move_is_forced_on_the_source():
    world = Stage(sync=False)
    world.data_cuts |= {("p0", "r0a"), ("r0a", "p0")}
    world.network.isolate("r0a")
    world.wait(1500)
    world.move("p0", "p1")
    world["r0a"].topology.observe_epoch(50)
    world["r0a"].turn(world["r0a"].machine.operations.take_over)
    world.heal()
    world.finish()
    assert 0 in world["p1"].keys, "the target has dropped the keys"
    return world


def a_late_heartbeat_follows_the_release():
    world = Stage()
    world["p0"].turn(world["p0"].machine.operations.bump_epoch)
    world.wait(400)
    deliver = world.hold_heartbeat("p0", "r0a")
    world.deafen("r0a")
    world.move("p0", "p1")
    world.wait(50)
    deliver()
    world.promote("r0a")
    world.wait(200)
    return world


def a_late_heartbeat_claims_withheld_slots():
    world = Stage()
    deliver = world.hold_heartbeat("p0", "r1a")
    world.move("p0", "p1")
    world.wait(400)
    world.move("p1", "p2", until=State.OFFERED)
    world.data_cuts.add(("p1", "p2"))
    world["p1"].outlets[0].reset()
    world.wait(300)
    deliver()
    world.promote("r1a")
    world.wait(200)
    return world


def a_replica_hears_late_that_its_shard_has_dissolved():
    world = Stage()
    world.deafen("r0a")
    world.data_cuts.add(("p0", "r0a"))
    world.wait(600)
    world.move("p0", "p1", Step.SETTLE, blocks=(0, 1))
    world.wait(200)
    world.promote("r1a")
    world.wait(400)
    world.hold_heartbeat("p0", "r0a")()
    return world


def a_replaced_primary_defends_slots_that_have_gone_back():
    world = Stage()
    world.network.cut("p0", "p1")
    world.move("p0", "p1")
    world.wait(100)
    world.crash("p1")
    world.network.reconnect()
    world.promote("r1a")
    world.wait(200)
    world.move("r1a", "p0", Step.SETTLE, blocks=(0, 2, 3))
    world.wait(100)
    world.network.cut("r1a", "p1")
    world.network.restart("p1")
    world.wait(400)
    return world


def two_moves_leave_one_source_at_once():
    world = Stage(([0, 1, 2], [3], [4, 5]))
    world.start_move("p0", "p2", [1])
    world.move("p0", "p1", until=Step.SEAL)
    for _ in range(100):
        world.network.run(1)
        world.use(0, writes=True)
        world.use(1, writes=True)
    return world


def the_source_is_flushed_during_the_copy():
    world = Stage()
    world.move("p0", "p1", until=State.COPYING)
    world["p0"].turn(world["p0"].run_flush)
    return world
