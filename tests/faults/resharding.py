"""What operators do to a cluster, one command at a time. Each action returns whether it succeeded."""

import signal
import time
from contextlib import suppress

from slotwise_kit.cluster.slots import key_slot
from tests.faults.faults import paused
from tests.faults.stage import NotNowError, require
from tests.faults.wholeness import cluster_table, followed_by

FEW_SLOTS = 10
MIGRATE_TIMEOUT_MS = 1000


def run_admin(stage, *words):
    with stage.claim("admin"):
        return stage.admin(*words)


def admin_failover(stage, *form):
    with stage.claim("admin"):
        return stage.admin("failover", stage.pick("slave").endpoint, *form)


def choose_move(stage):
    slot, owners = key_slot(stage.random.choice(stage.movable_tags).encode()), stage.owners()
    source = require([node for node, ranges in owners.items() if any(slot in each for each in ranges)])[0]
    return slot, source, require([node for node in owners if node is not source])[0]


def reshard_atomically(stage):
    with stage.claim("admin"):
        slot, _, target = choose_move(stage)
        return stage.admin("reshard", "--to", target.endpoint, "--slots", slot)


def reshard(stage, mishap=None):
    """With MIGRATE. `mishap` strikes while keys are on the move. With one, success means that it did."""
    with stage.claim("admin"):
        slot, source, target = choose_move(stage)
        way = ["--key-by-key"] if stage.admin_has("reshard", "--key-by-key") else []
        with stage.admin_running("reshard", "--to", target.endpoint, "--slots", slot, *way) as process:
            if mishap and _is_under_way(stage, process, target, slot):
                with suppress(NotNowError):
                    mishap(stage, process, stage.random.choice([source, target]))
                    return True
        return not mishap and process.returncode == 0


def _is_under_way(stage, process, target, slot):
    """Wait until cluster-admin has begun on this slot, and the target's count of its keys has changed."""

    def has_begun():
        return f"Move slot {slot} " in (stage.folder / "admin.log").read_text().rpartition("== ")[2]

    with suppress(OSError), target.dial() as link:
        before = link("CLUSTER", "COUNTKEYSINSLOT", slot)
        while process.poll() is None:
            if link("CLUSTER", "COUNTKEYSINSLOT", slot) != before and has_begun():
                return True
            time.sleep(0.004)
    return False


def interrupt(stage, process, _):
    process.send_signal(stage.random.choice([signal.SIGINT, signal.SIGKILL]))
    stage.note("the reshard is interrupted")


def stall(stage, _, node):
    with stage.claim(node), paused(stage, node):
        stage.hold(at_least=1.5)


def crash(stage, _, node):
    with stage.claim(node):
        node.kill()
        stage.note(f"{node} is killed")
        stage.hold()
        stage.revive(node)


def late_migrate(stage):
    """A source stalls with a MIGRATE unread, and wakes after a failover and a `fix` of the slot."""
    with stage.claim("admin"):
        slot, source, target = choose_move(stage)
        require(any(followed_by(info) == source.endpoint for info in stage.roles().values()))
        with stage.claim(source), suppress(OSError), source.dial() as link:
            tables = [cluster_table(node) for node in stage.free(stage.deployment.nodes)]
            tables.append(cluster_table(source))
            require(not any(row[-1].startswith("[") for table in tables for row in table.values()))
            source_id, target_id = (node.call("CLUSTER MYID").decode() for node in (source, target))
            stage.needs_fix = True
            if not (
                stage.tell(target, "CLUSTER", "SETSLOT", slot, "IMPORTING", source_id)
                and stage.tell(source, "CLUSTER", "SETSLOT", slot, "MIGRATING", target_id)
                and isinstance(keys := link("CLUSTER", "GETKEYSINSLOT", slot, 100_000), list)
            ):
                return False
            newest = sorted(keys, key=lambda key: int(key.split(b":")[1]))[-100:]
            with paused(stage, source):
                link.send("MIGRATE", *target.address, "", 0, MIGRATE_TIMEOUT_MS, "REPLACE", "KEYS", *newest)
                stage.hold(at_least=2.5)
                stage.admin("fix")
                stage.hold()
            with suppress(OSError):
                stage.note(f"the late MIGRATE -> {link.read()}")
            return True
        return False


def _is_inside(node):
    try:
        return len(cluster_table(node)) > 1
    except OSError:
        raise NotNowError from None


def add_node(stage):
    with stage.claim("admin"):
        require(stage.free([stage.guest]) and not stage.guest_command and not _is_inside(stage.guest))
        return _change_members(stage, "add-node", stage.guest, *stage.random.choice([(), ("--replica",)]))


def del_node(stage):
    """Removes the node that was added or, if that now heads one of the first shards, a replica of it."""
    with stage.claim("admin"):
        roles = stage.roles()
        require(stage.guest in roles and not stage.guest_command)
        if sum(map(len, stage.owners().get(stage.guest, ()))) > FEW_SLOTS:
            stage.guest = require([n for n in roles if followed_by(roles[n]) == stage.guest.endpoint])[0]
        return _change_members(stage, "del-node", stage.guest)


def _change_members(stage, name, node, *options):
    stage.guest_command = (name, node.endpoint, *options)
    if has_succeeded := stage.admin(*stage.guest_command):
        stage.guest_command = None
    return has_succeeded


def finish_commands(stage):
    """As the manual says: run again an add-node or del-node that stopped half-way, and `fix` open slots.

    A node that was down when it was removed is reset, as del-node's warning says.
    """
    tables = {node: cluster_table(node) for node in stage.deployment.nodes}
    if stage.guest_command:
        guest = stage.guest
        knows = [
            len(table) > 1 if node is guest else guest.endpoint in table for node, table in tables.items()
        ]
        if len(set(knows)) > 1 and not stage.admin(*stage.guest_command):
            return False
        stage.guest_command = None
    elif sum(stage.guest.endpoint in table for table in tables.values()) == 1 < len(tables[stage.guest]):
        stage.note(f"{stage.guest}: CLUSTER RESET HARD -> {stage.guest.call('CLUSTER RESET HARD')}")
    return stage.admin("fix")
