"""Every release must open the nodes.conf, sentinel state and backups that earlier ones wrote.

Folders in tests/fixtures/cluster are never changed. To add the current release's:
python -m tests.cluster_admin.test_stored_clusters
"""

import json
import re
import shutil
import tempfile
from collections import defaultdict
from pathlib import Path

import pytest

from slotwise_kit.version import VERSION
from tests.cluster_admin.test_transfers import assert_has_every_type, write_every_type
from tests.support.clusters import cluster_info, node_id, rows
from tests.support.ports import reserve_ports
from tests.support.rig import NODE_TIMEOUT_MS, Rig
from tests.support.sentinels import as_dict, prepare_sentinel
from tests.support.servers import Servers
from tests.support.waiting import wait_for

RELEASES = Path(__file__).parents[1] / "fixtures" / "cluster"
# A stored port may be anyone's by now, so each is swapped for one of ours before a server dials it.
STORED_PORT = re.compile(r"(?:(?<=127\.0\.0\.1[: ])|(?<=@))\d+")
WATCH_FIELDS = (
    *("quorum", "down-after-milliseconds", "failover-timeout", "config-epoch"),
    *("num-slaves", "num-other-sentinels"),
)

every_release = pytest.mark.parametrize("release", sorted(RELEASES.iterdir()), ids=lambda path: path.name)


def node_facts(node):
    return {
        "id": node_id(node),
        "shard": node.call("CLUSTER MYSHARDID").decode(),
        "epochs": [cluster_info(node)[name] for name in ("cluster_current_epoch", "cluster_my_epoch")],
        "members": {
            member: ["myself" if member == node_id(node) else row.address, row.primary_id, *row.slots]
            for member, row in rows(node).items()
        },
    }


def sentinel_facts(sentinel):
    return {
        "id": sentinel.call("SENTINEL MYID").decode(),
        "watches": {
            watch["name"]: {
                "primary": f"{watch['ip']}:{watch['port']}",
                "register": json.loads(sentinel.call("SENTINEL", "INSYNC", watch["name"])),
                **{name: watch[name] for name in WATCH_FIELDS},
            }
            for watch in map(as_dict, sentinel.call("SENTINEL MASTERS"))
        },
    }


def unpack(stored, target):
    """Copy a stored server's files, and return what that server said of itself."""
    ports = defaultdict(reserve_ports)
    for path in stored.iterdir():
        text = STORED_PORT.sub(lambda match: str(ports[match[0]]), path.read_text())
        (target.folder / path.name.replace("PORT", str(target.port))).write_text(text)
    return json.loads((target.folder / "facts.json").read_text())


@every_release
@pytest.mark.parametrize("name", ["migrating-primary", "importing-primary", "replica"])
def test_a_node_comes_back_as_it_was(servers, release, name):
    node = servers.prepare("--cluster-enabled", "yes", "--replication-durability", "sync")
    expected = unpack(release / name, node)
    assert node_facts(node.start()) == expected


@every_release
@pytest.mark.parametrize(("name", "mode"), [("sentinel", 0o644), ("read-only-sentinel", 0o444)])
def test_a_sentinel_comes_back_as_it_was(servers, release, name, mode):
    sentinel = prepare_sentinel(servers)
    expected = unpack(release / name, sentinel)
    (sentinel.folder / "sentinel.conf").chmod(mode)
    assert sentinel_facts(sentinel.start("--port", sentinel.port)) == expected


@every_release
def test_a_backup_is_restored(rig, release):
    rig.form(1)("restore", release / "backup")
    rig.assert_holds({b"key:%d" % number: b"%d" % number for number in range(100)})
    assert_has_every_type(rig)


def store(server, facts, folder, *names):
    folder.mkdir()
    (folder / "facts.json").write_text(json.dumps(facts, indent=2) + "\n")
    for name in names:
        shutil.copyfile(server.folder / name, folder / name.replace(str(server.port), "PORT"))


def store_this_release(rig, target):
    """A cluster in sync mode that has had a failover, and has a slot open."""
    rig.nodes = rig.start_nodes(6, "--replication-durability", "sync")
    rig.sentinels = [prepare_sentinel(rig.servers, "sentinel resolve-hostnames yes") for _ in range(3)]
    (rig.sentinels[1].folder / "sentinel.conf").chmod(0o444)
    writable, read_only, _ = (sentinel.start() for sentinel in rig.sentinels)
    rig("create", "--down-after", NODE_TIMEOUT_MS)
    rig.fill(100)
    with rig.client() as client:
        write_every_type(client)
    replica, importer, _, source, *_ = rig.nodes
    assert writable.call("SENTINEL FAILOVER shard-1") == "OK"
    wait_for(lambda: source.info().get("insync_replicas") == "1", ignoring=OSError)
    rig("create")
    rig("backup", target / "backup")

    assert importer.call("CLUSTER", "SETSLOT", 7, "IMPORTING", node_id(source)) == "OK"
    assert source.call("CLUSTER", "SETSLOT", 7, "MIGRATING", node_id(importer)) == "OK"
    for name, node in {
        "migrating-primary": source,
        "importing-primary": importer,
        "replica": replica,
    }.items():
        assert node.call("CLUSTER SAVECONFIG") == "OK"
        store(node, node_facts(node), target / name, "nodes.conf")
    store(writable, sentinel_facts(writable), target / "sentinel", "sentinel.conf")
    state = f"sentinel-{read_only.port}.state"
    store(read_only, sentinel_facts(read_only), target / "read-only-sentinel", "sentinel.conf", state)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, Servers(Path(scratch)) as started:
        store_this_release(Rig(started), RELEASES / VERSION)
