"""What goes wrong by itself. Each fault undoes itself before it returns, and several may run at once."""

import json
import time
from contextlib import ExitStack, closing, contextmanager, suppress

from slotwise_kit.cluster.slots import key_slot
from tests.faults import disks
from tests.faults.clients import VIAS, Client
from tests.faults.history import DONE
from tests.faults.sessions import Session
from tests.faults.stage import NotNowError, require
from tests.faults.wholeness import views_of

BURST_CONNECTIONS = 6
BURST_PIPELINE = 15


def kill(stage, role):
    server = stage.pick(role)
    with stage.claim(server):
        server.kill()
        stay_dead(stage, server)


def stay_dead(stage, server):
    stage.note(f"{server} is killed")
    stage.hold()
    stage.revive(server)


def _pick_serving(stage):
    """A free primary, and a tag that it serves."""
    if not stage.deployment.clustered:
        node = stage.pick("master")
        return node, next(shard.name for shard in stage.deployment.shards if node in shard.nodes)
    for node, ranges in stage.owners().items():
        if tags := [tag for tag in stage.workload.tags if any(key_slot(tag.encode()) in r for r in ranges)]:
            return node, stage.random.choice(tags)
    raise NotNowError


def kill_in_burst(stage):
    """Pipelines of writes reach a primary together, and it is killed the moment that one is answered."""
    node, tag = _pick_serving(stage)

    def burst(session):
        keys = [stage.workload.new_key(tag, "text") for _ in range(BURST_PIPELINE)]
        session.run([(key.name, ["SET", "burst"], "command") for key in keys], on_reply=node.process.kill)

    with stage.claim(node), ExitStack() as stack:
        try:
            with node.host.entered():
                sessions = [
                    stack.enter_context(closing(Session(stage, f"burst-{number}", node, 1.0)))
                    for number in range(BURST_CONNECTIONS)
                ]
        except OSError:
            raise NotNowError from None
        for thread in [stage.spawn(burst, session) for session in sessions]:
            thread.join()
        node.kill()
        stay_dead(stage, node)


def kill_all_sentinels(stage):
    sentinels = require(stage.deployment.sentinels)
    with stage.claim(*sentinels):
        for sentinel in sentinels:
            sentinel.kill()
        stage.note("all sentinels are killed")
        stage.hold()
        stage.deployment.start(sentinels)
        stage.note("all sentinels are up")


@contextmanager
def paused(stage, server):
    server.pause()
    stage.note(f"{server} is paused")
    try:
        yield
    finally:
        server.resume()
        stage.note(f"{server} is resumed")


def pause(stage, role):
    server = stage.pick(role)
    with stage.claim(server), paused(stage, server):
        stage.hold()


@contextmanager
def cut_off(stage, title, cut):
    with cut:
        stage.note(f"cut: {title}")
        yield
    stage.note(f"mended: {title}")


def isolate_primary(stage):
    """With its resident client, and by chance a sentinel and the last of the other clients."""
    draw, (node, tag) = stage.random, _pick_serving(stage)
    servers = [node, *stage.free(stage.deployment.sentinels)[: draw.randrange(2)]]
    clients = stage.client_hosts[-1:] if stage.hold_s or draw.random() < 0.3 else []
    cut = stage.deployment.network.partition([server.host for server in servers] + clients)
    with cut_off(stage, f"{servers} and {len(clients)} clients from the rest", cut):
        if not stage.hold_s:
            _question_when_deposed(stage, node, tag)
        stage.hold()


def _question_when_deposed(stage, node, tag):
    """As soon as its successor has stored a new key, ask it something that is a no-op without that key."""
    deadline_s = time.monotonic() + 3 * stage.deployment.down_after_ms / 1000
    client = Client(stage, "successor's-client", stage.client_hosts[0], patience_s=0.3)
    with client.host.entered(), closing(client):
        while time.monotonic() < deadline_s and not stage.ending.wait(0.1):
            key = stage.workload.new_key(tag, "text").name
            (stored,) = client.run(tag, [(key, ["SET", "new"], "command")])
            if stored and stored.outcome == DONE:
                command = stage.random.choice([["GET"], ["DEL"], ["CAS", "new", "newer"]])
                via = "script" if command[0] == "CAS" else stage.random.choice(VIAS)
                with (
                    suppress(OSError),
                    node.host.entered(),
                    closing(Session(stage, "doubter", node, 0.3)) as own,
                ):
                    own.run([(key, command, via)])
                return


def split_network(stage):
    draw = stage.random
    servers = draw.sample(stage.servers, draw.randint(1, len(stage.servers) // 2))
    cut = stage.deployment.network.partition([each.host for each in servers] + stage.client_hosts[-2:])
    with cut_off(stage, f"{servers} and 2 clients from the rest", cut):
        stage.hold()


def cut_one_way(stage):
    one, *others = stage.random.sample(stage.servers, stage.random.randint(2, len(stage.servers)))
    senders, receivers = stage.random.sample([[one], others], 2)
    cut = stage.deployment.network.cut(([each.host for each in senders], [each.host for each in receivers]))
    with cut_off(stage, f"from {senders} to {receivers}", cut):
        stage.hold()


def fail_disk(stage, failure):
    """The node runs on, and half of the time it is then killed before its disk is mended."""
    node = stage.pick(stage.random.choice(["master", "slave"]))
    with stage.claim(node, "storage"):
        stage.bad_disks.add(node)
        with failure(node.folder):
            stage.note(f"{node}'s disk is {failure.__name__}")
            stage.hold(at_least=1.5)
            if stage.random.random() < 0.5:
                node.kill()
                stage.note(f"{node} is killed")
        stage.note(f"{node}'s disk is mended")
        if node.process.poll() is not None:
            stage.revive(node)


def fill_disk(stage):
    fail_disk(stage, disks.filled)


def freeze_disk(stage):
    fail_disk(stage, disks.read_only)


def wipe(stage, role):
    """It restarts at once, as under a supervisor, so that nobody need see it down."""
    node = stage.pick(role)
    with stage.claim(node, "storage"):
        require(_is_dispensable(stage, node))
        node.kill()
        # Until it died, it could still have had the other members dropped.
        if is_wiped := _is_dispensable(stage, node):
            node.wipe()
            stage.wiped.add(node)
            if stage.random.random() < 0.5:
                (node.folder / "dump.rdb.replication").unlink(missing_ok=True)
        stage.note(f"{node} is killed{' and wiped' if is_wiped else ''}")
        stage.revive(node)
        return is_wiped


def _is_dispensable(stage, node):
    """Whether every sentinel's copy of every set that names this node also names a sound, running one."""
    sentinels = stage.deployment.sentinels
    if stage.deployment.network.is_cut or len(stage.free(sentinels)) < len(sentinels):
        return False
    sound = {info.get("insync_copy_id") for n, info in stage.roles().items() if n not in stage.bad_disks}
    if sound == {None}:
        return True  # No sync mode, so no promise to keep within.
    with suppress(OSError, TypeError):
        registers = [
            json.loads(sentinel.call("SENTINEL", "INSYNC", view["name"]))
            for sentinel in sentinels
            for view in views_of(sentinel)
        ]
        sets = [register["stored"]["members"] for register in registers]
        named = [members for members in sets if node.endpoint in members.values()]
        return bool(named) and all(sound & members.keys() for members in named)
    return False
