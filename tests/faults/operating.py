"""What operators do to sentinels and to single nodes. Each action returns whether it was accepted."""

import functools
import time
from contextlib import suppress

from tests.faults.recovery import insist
from tests.faults.stage import NotNowError, require
from tests.faults.wholeness import cluster_table, followed_by, slots_in, views_of
from tests.support.waiting import wait_for

REJOIN_PATIENCE_S = 2
FAILOVER_TRIES = 5


def _views(sentinel):
    try:
        return require(views_of(sentinel))
    except OSError:
        raise NotNowError from None


def _keep_asking(ask):
    """Amid other faults, a failover is often refused at first."""

    @functools.wraps(ask)
    def action(stage, *arguments, **options):
        for _ in range(FAILOVER_TRIES):
            if ask(stage, *arguments, **options):
                return True
            stage.ending.wait(0.5)
        return False

    return action


@_keep_asking
def sentinel_failover(stage, *form):
    sentinel = stage.pick("sentinel")
    return stage.tell(sentinel, "SENTINEL", "FAILOVER", stage.random.choice(_views(sentinel))["name"], *form)


@_keep_asking
def cluster_failover(stage, *form):
    return stage.tell(stage.pick("slave"), "CLUSTER", "FAILOVER", *form)


def planned_failover(stage):
    return sentinel_failover(stage) if stage.deployment.sentinels else cluster_failover(stage)


@_keep_asking
def node_failover(stage, *, force):
    roles = stage.roles()
    pairs = [(stage.node_at(followed_by(info)), node) for node, info in roles.items()]
    primary, replica = require([pair for pair in pairs if pair[0] in roles])[0]
    timeout = ("TIMEOUT", 1, "FORCE") if force else ("TIMEOUT", 1000)
    return stage.tell(primary, "FAILOVER", "TO", *replica.address, *timeout)


def promote_by_hand(stage):
    return stage.tell(stage.pick("slave"), "REPLICAOF", "NO", "ONE")


def shut_down_with_failover(stage):
    node = stage.pick("master")
    with stage.claim(node):
        if not stage.tell(node, "CONFIG", "SET", "shutdown-on-sigterm", "failover"):
            return False
        _restart(stage, node)
        return True


def reset_sentinel(stage):
    sentinel = stage.pick("sentinel")
    stage.forgetful.add(sentinel)
    return stage.tell(sentinel, "SENTINEL", "RESET", "*")


def forget(stage, *, by_wiping):
    """A sentinel loses its state, and is told again what to watch. One at a time: all must be voters."""
    sentinels = stage.deployment.sentinels
    sentinel = stage.pick("sentinel")
    require(len(stage.free(sentinels)) == len(sentinels))
    with stage.claim(sentinel, "sentinel state"):
        for view in (view for each in sentinels for view in _views(each)):
            is_voter = view.get("insync-is-voter") == "1"
            require(view["num-other-sentinels"] == "2" and (is_voter or stage.is_mode_off))
        views = _views(sentinel)
        stage.forgetful.add(sentinel)
        if by_wiping:
            sentinel.kill()
            config = sentinel.folder / "server.conf"
            lines = config.read_text().splitlines(keepends=True)
            config.write_text("".join(line for line in lines if not line.startswith("sentinel ")))
            stage.note(f"{sentinel} is killed and wiped")
            stage.revive(sentinel)
        else:
            views = stage.random.sample(views, stage.random.randint(1, len(views)))
        for view in views:
            name, address = view["name"], (view["ip"], view["port"])
            if not by_wiping:
                stage.tell(sentinel, "SENTINEL", "REMOVE", name)
            wait_for(lambda: stage.deployment.monitor(sentinel, name, address), ignoring=OSError)  # noqa: B023
            stage.note(f"{sentinel} monitors {name} at {':'.join(address)}")


def restart_next(stage):
    """One step of a rolling restart, which also upgrades a process of the released version."""
    with stage.claim("rolling restart"):
        stage.restart_queue = stage.restart_queue or stage.random.sample(stage.servers, len(stage.servers))
        server = require(stage.free(stage.restart_queue))[0]
        with stage.claim(server):
            _restart(stage, server, stage.bin_folder)
        stage.restart_queue.remove(server)
        if not server.is_sentinel:
            with suppress(AssertionError):  # Other faults may keep it out for long.
                wait_for(
                    lambda: server.info("replication").get("master_link_status", "up") == "up",
                    timeout_s=REJOIN_PATIENCE_S,
                    ignoring=OSError,
                )


def _restart(stage, server, bin_folder=None):
    stage.note(f"{server} gets SIGTERM")
    server.stop()
    server.bin_folder = bin_folder or server.bin_folder
    stage.revive(server)


def set_mode(stage, mode):
    """By cluster-admin, or node by node in any order. It waits for each node that is down."""
    nodes = stage.deployment.nodes
    if stage.deployment.clustered and stage.random.random() < 0.5 and stage.admin_has("set-durability"):
        insist(lambda: not stage.admin("set-durability", mode) and "set-durability fails: see admin.log")
        nodes = [stage.guest]  # It may be outside the cluster.
    for node in stage.random.sample(nodes, len(nodes)):

        def is_set(node=node):
            with stage.claim(node):
                return stage.tell(node, "CONFIG", "SET", "replication-durability", mode) and stage.tell(
                    node, "CONFIG", "REWRITE"
                )

        wait_for(is_set, f"{node} to take the mode", ignoring=NotNowError)
        time.sleep(stage.random.uniform(0, 0.1))


def accept_loss(stage):
    """A whole shard restarts without its copy IDs, so no member is left, and the operator names a node.

    That is the former primary, whose AOF has every acknowledged write. So nothing is excused.
    """
    roles, is_clustered = stage.roles(), stage.deployment.clustered
    primary = next(
        node
        for node, info in roles.items()
        if info["role"] == "master" and (not is_clustered or slots_in(cluster_table(node)[node.endpoint]))
    )
    shard = [primary, *(node for node in roles if followed_by(roles[node]) == primary.endpoint)]
    sentinel = stage.pick("sentinel")
    name = next(view["name"] for view in views_of(sentinel) if view["port"] == str(primary.port))
    for node in shard:
        node.kill()
        (node.folder / "dump.rdb.replication").unlink(missing_ok=True)
    stage.note(f"{shard} are killed, and lose their copy IDs")
    stage.deployment.start(shard)

    def is_unreported():
        status = next(view for view in views_of(sentinel) if view["name"] == name).get("insync-status")
        return status != "no-member-alive" and f"{name} has no member, yet {sentinel} reports {status}"

    insist(is_unreported)
    if is_clustered and stage.admin_has("accept-loss"):
        insist(
            lambda: not stage.admin("accept-loss", primary.endpoint) and "accept-loss fails: see admin.log"
        )
    else:
        command = ("SENTINEL", "ACCEPT-LOSS", name, *primary.address)
        insist(lambda: not stage.tell(sentinel, *command) and "ACCEPT-LOSS is refused")
