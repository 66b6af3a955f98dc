"""What operators do to sentinels and to single nodes. Each action returns whether it was accepted."""

import time
from contextlib import suppress

from tests.faults.stage import NotNowError, require
from tests.faults.wholeness import followed_by, views_of
from tests.support.waiting import wait_for

REJOIN_PATIENCE_S = 2


def _views(sentinel):
    try:
        return require(views_of(sentinel))
    except OSError:
        raise NotNowError from None


def sentinel_failover(stage, *form):
    sentinel = stage.pick("sentinel")
    return stage.tell(sentinel, "SENTINEL", "FAILOVER", stage.random.choice(_views(sentinel))["name"], *form)


def cluster_failover(stage, *form):
    return stage.tell(stage.pick("slave"), "CLUSTER", "FAILOVER", *form)


def planned_failover(stage):
    return sentinel_failover(stage) if stage.deployment.sentinels else cluster_failover(stage)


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
    return stage.tell(stage.pick("sentinel"), "SENTINEL", "RESET", "*")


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
    """Node by node, in any order. It waits for each that is down."""
    for node in stage.random.sample(stage.deployment.nodes, len(stage.deployment.nodes)):

        def is_set(node=node):
            with stage.claim(node):
                return stage.tell(node, "CONFIG", "SET", "replication-durability", mode) and stage.tell(
                    node, "CONFIG", "REWRITE"
                )

        wait_for(is_set, f"{node} to take the mode", ignoring=NotNowError)
        time.sleep(stage.random.uniform(0, 0.1))
