"""What must be true once the faults have ended."""

import time
from collections import defaultdict
from contextlib import closing

from slotwise_kit.cluster.slots import key_slot
from slotwise_kit.failover import insync
from tests.faults.clients import Client
from tests.faults.history import DONE
from tests.faults.resharding import finish_commands
from tests.faults.wholeness import first_flaw, followed_by, leavings_of_moves, views_of
from tests.support.sentinels import replicas_of

DEADLINE_S = 60
AUDIT_PIPELINE = 200
FORGOTTEN_S = 20  # By then, sentinels have found every node that they can.
MEMBERLESS_S = 10  # By then, the shards that do have a member are serving.


class StrandedError(Exception):
    """The deployment did not recover."""


def insist(obstacle):
    """Call `obstacle` until it finds none to name. Raises StrandedError."""
    deadline_s = time.monotonic() + DEADLINE_S
    while True:
        try:
            if not (found := obstacle()):
                return
        except OSError as error:
            found = f"a process does not answer: {error}"
        if time.monotonic() > deadline_s:
            raise StrandedError(f"After {DEADLINE_S} s, {found}")
        time.sleep(0.2)


def await_service(stage):
    """Every tag must take a write and a read, with no help from an operator.

    Returns the tags that cannot, because failed disks have left their shard without a member.
    """
    began_s = time.monotonic()
    client, waiting = Client(stage, "prober", stage.operator_host), list(stage.workload.tags)

    def unserved():
        _supervise(stage)
        last = None
        for tag in list(waiting):
            key = stage.workload.new_key(tag, "text").name
            results = client.run(tag, [(key, ["SET", "probe"], "command"), (key, ["GET"], "command")])
            if all(result and result.outcome == DONE for result in results):
                waiting.remove(tag)
            else:
                last = results[0]
        if waiting and time.monotonic() > began_s + MEMBERLESS_S and memberless_shards(stage):
            return None
        return waiting and f"no primary serves {waiting}: {last and (last.node, last.reply)}"

    with client.host.entered(), closing(client):
        insist(unserved)
    return waiting


def memberless_shards(stage):
    """The names of those whose members have all lost their copy IDs, to a failed disk or else a wipe."""
    alive = {info.get("insync_copy_id") for info in stage.roles().values()}
    sentinel, names = stage.deployment.sentinels[0], []
    for view in views_of(sentinel):
        if view.get("insync-status") == "no-member-alive":
            members = newest_members(stage, view["name"])
            nodes = set(map(stage.node_at, members.values()))
            if (
                nodes & stage.bad_disks
                and nodes <= stage.bad_disks | stage.wiped
                and not alive & members.keys()
            ):
                names.append(view["name"])
    return names


def newest_members(stage, name):
    replies = [sentinel.call("SENTINEL", "INSYNC", name) for sentinel in stage.deployment.sentinels]
    newest = insync.newest_set(insync.decode_register(each) for each in replies if isinstance(each, bytes))
    return newest.members if newest else {}


def _supervise(stage):
    for server in stage.servers:
        if (status := server.process.poll()) is not None:
            if server not in stage.bad_disks:
                raise StrandedError(f"{server} exited by itself, with {status}")
            stage.revive(server)


def await_wholeness(stage, *, is_thorough):
    """The operator finishes interrupted commands. Every replica and sentinel must come back by itself.

    Returns how many nodes had to be repointed because every sentinel was made to forget them.
    """
    if stage.deployment.clustered and stage.needs_fix:
        insist(lambda: not finish_commands(stage) and "cluster-admin still fails: see admin.log")
        stage.needs_fix = False
    forgotten_at_s, repointed = time.monotonic() + FORGOTTEN_S, set()

    def flaw():
        found = first_flaw(stage.deployment, sentinels_know_replicas=is_thorough)
        if found and time.monotonic() > forgotten_at_s:
            repointed.update(_repoint_forgotten(stage))
        return found

    insist(flaw)
    if stage.deployment.clustered:
        slots = [key_slot(tag.encode()) for tag in stage.workload.tags]
        insist(lambda: next(leavings_of_moves(stage.deployment, slots), None))
    stage.bad_disks.clear()
    stage.wiped.clear()
    stage.forgetful.clear()
    return len(repointed)


def _repoint_forgotten(stage):
    """Sentinels learn of a plain node from its primary. If all forget one that follows none, it is lost."""
    sentinels = stage.deployment.sentinels
    if stage.deployment.clustered or stage.forgetful != set(sentinels):
        return
    for shard in stage.deployment.shards:
        views = [view for each in sentinels for view in views_of(each) if view["name"] == shard.name]
        known = {int(view["port"]) for view in views}
        known.update(port for each in sentinels for port in replicas_of(each, shard.name))
        primary = (views[0]["ip"], views[0]["port"])
        for node in shard.nodes:
            if node.port not in known and followed_by(node.info("replication")) != ":".join(primary):
                stage.tell(node, "REPLICAOF", *primary)
                yield node


def audit(stage, keys):
    """Read each key once more, so that the history shows a write that is lost for good."""
    client, unread = Client(stage, "auditor", stage.operator_host, patience_s=5), defaultdict(list)
    for key in keys:
        unread[key.tag].append(key)

    def unreadable():
        for tag, waiting in unread.items():
            while batch := waiting[:AUDIT_PIPELINE]:
                results = client.run(tag, [(key.name, key.read, "command") for key in batch])
                failed = [k for k, r in zip(batch, results, strict=True) if not (r and r.outcome == DONE)]
                waiting[:AUDIT_PIPELINE] = failed
                if failed:
                    return f"{failed[0].name} cannot be read"
        return None

    with client.host.entered(), closing(client):
        insist(unreadable)


def describe_state(stage):
    """What each process says of itself, for whoever looks into a failure."""
    for server in stage.servers:
        try:
            yield f"== {server} {server.endpoint}"
            if server.is_sentinel:
                for view in views_of(server):
                    yield f"{view}\n{server.call('SENTINEL', 'INSYNC', view['name'])}"
            else:
                yield str(server.info("replication"))
                if stage.deployment.clustered:
                    yield server.call("CLUSTER NODES").decode()
                    yield str(server.call("CLUSTER GETSLOTMIGRATIONS"))
        except OSError as error:
            yield str(error)
