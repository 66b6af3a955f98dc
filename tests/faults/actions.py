"""Every fault and operator's action by name, with how often it is drawn and where it may be."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from tests.faults import faults, moving, operating, resharding


@dataclass(frozen=True)
class Action:
    kind: str
    run: Callable  # Takes the stage. Returns False if a server or cluster-admin turned it down.
    weight: float = 1
    only: str | None = None  # "cluster" or "plain"


def _with(function, *arguments, **options):
    return lambda stage: function(stage, *arguments, **options)


_cluster, _plain = partial(Action, only="cluster"), partial(Action, only="plain")

ACTIONS = {
    "kill-primary": Action("kills", _with(faults.kill, "master"), 1.5),
    "kill-primary-in-burst": Action("kills", faults.kill_in_burst, 1.5),
    "kill-replica": Action("kills", _with(faults.kill, "slave"), 1.5),
    "kill-sentinel": Action("kills", _with(faults.kill, "sentinel")),
    "kill-all-sentinels": Action("kills", faults.kill_all_sentinels, 0.3),
    "pause-primary": Action("pauses", _with(faults.pause, "master"), 2),
    "pause-replica": Action("pauses", _with(faults.pause, "slave"), 1.5),
    "pause-sentinel": Action("pauses", _with(faults.pause, "sentinel")),
    "isolate-primary": Action("partitions", faults.isolate_primary, 2),
    "split-network": Action("partitions", faults.split_network),
    "cut-one-way": Action("partitions", faults.cut_one_way),
    "fill-disk": Action("disks", faults.fill_disk),
    "read-only-disk": Action("disks", faults.freeze_disk),
    "wipe-primary": Action("wipes", _with(faults.wipe, "master"), 0.7),
    "wipe-replica": Action("wipes", _with(faults.wipe, "slave"), 0.7),
    "wipe-sentinel": Action("sentinel-state", _with(operating.forget, by_wiping=True), 0.7),
    "sentinel-remove-monitor": Action("sentinel-state", _with(operating.forget, by_wiping=False)),
    "sentinel-reset": Action("sentinel-state", operating.reset_sentinel),
    "planned-failover": Action("failovers", operating.planned_failover),
    "sentinel-failover-coordinated": Action(
        "failovers", _with(operating.sentinel_failover, "COORDINATED"), 0.7
    ),
    "sentinel-failover-force": Action("failovers", _with(operating.sentinel_failover, "FORCE"), 0.7),
    "failover": _plain("failovers", _with(operating.node_failover, force=False), 0.7),
    "failover-force": _plain("failovers", _with(operating.node_failover, force=True), 0.7),
    "replicaof-no-one": _plain("failovers", operating.promote_by_hand, 0.7),
    "cluster-failover": _cluster("failovers", operating.cluster_failover, 0.5),
    "cluster-failover-force": _cluster("failovers", _with(operating.cluster_failover, "FORCE"), 0.5),
    "cluster-failover-takeover": _cluster("failovers", _with(operating.cluster_failover, "TAKEOVER"), 0.7),
    "shutdown-failover": _cluster("failovers", operating.shut_down_with_failover, 0.5),
    "admin-failover": _cluster("failovers", resharding.admin_failover, 0.4),
    "admin-failover-force": _cluster("failovers", _with(resharding.admin_failover, "--force"), 0.3),
    "admin-failover-takeover": _cluster("failovers", _with(resharding.admin_failover, "--takeover"), 0.3),
    "reshard": _cluster("moves", resharding.reshard),
    "reshard-interrupted": _cluster("moves", _with(resharding.reshard, resharding.interrupt)),
    "reshard-stalled": _cluster("moves", _with(resharding.reshard, resharding.stall)),
    "reshard-killed": _cluster("moves", _with(resharding.reshard, resharding.crash)),
    "late-migrate": _cluster("moves", resharding.late_migrate, 0.5),
    "fix": _cluster("moves", _with(resharding.run_admin, "fix"), 0.5),
    "reshard-atomic": _cluster("moves", resharding.reshard_atomically, 0.5),
    "move": _cluster("atomic-moves", moving.move, 0.2),
    **{
        f"move-{name}": _cluster("atomic-moves", _with(moving.move_with, name), 0.6)
        for name in moving.MISHAPS
    },
    "add-node": _cluster("members", resharding.add_node, 0.7),
    "del-node": _cluster("members", resharding.del_node, 0.7),
    "rolling-restart": Action("restarts", operating.restart_next, 2),
}
KINDS = list(dict.fromkeys(action.kind for action in ACTIONS.values()))


def select(words, *, clustered):
    """The names of the actions that these names and kinds stand for, in such a deployment."""
    other = "plain" if clustered else "cluster"
    return [name for name, each in ACTIONS.items() if {name, each.kind} & set(words) and each.only != other]
