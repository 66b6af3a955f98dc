"""Every release must finish or undo a move from the files that an earlier one left at both its ends.

Folders in tests/fixtures/moves are never changed. To add one for a new format:
python -m tests.node.cluster.test_stored_moves NAME
"""

import json
import re
import shutil
import sys
import tempfile
from pathlib import Path

import pytest

from tests.support.datasets import AOF, DEBUG, wait_for_children
from tests.support.moves import ENDED, await_state, has_stopped, hold_moves, moves_of, stop_at
from tests.support.ports import BUS_OFFSET
from tests.support.resp import Error
from tests.support.servers import Servers
from tests.support.two_shards import KEYS, TwoShards
from tests.support.waiting import wait_for

FORMATS = Path(__file__).parents[2] / "fixtures" / "moves"
ENDS = ("source", "target")


@pytest.mark.parametrize("folder", sorted(FORMATS.glob("*/*/")), ids=lambda path: "/".join(path.parts[-2:]))
def test_a_stored_move_ends_with_one_owner(servers, folder):
    facts, nodes = json.loads((folder / "facts.json").read_text()), {}
    for end in ENDS:
        has_aof = (folder / end / "appendonlydir").exists()
        nodes[end] = servers.prepare("--cluster-enabled", "yes", *DEBUG, *(AOF if has_aof else ()))
        shutil.copytree(folder / end, nodes[end].folder, dirs_exist_ok=True)
    ports = {str(facts["ports"][end]): nodes[end].port for end in ENDS}  # The stored ones may be anyone's.
    for node in nodes.values():
        path = node.folder / "nodes.conf"
        address = r":(\d+)@\d+"
        path.write_text(
            re.sub(address, lambda old: f":{ports[old[1]]}@{ports[old[1]] + BUS_OFFSET}", path.read_text())
        )
        node.start(ready=False)
    owner, keys = nodes.pop(facts["owner"]), list(facts["digests"])
    (other,) = nodes.values()

    def has_ended():
        refusal = other.call("EXISTS", *keys)
        return (
            owner.call("EXISTS", *keys) == len(keys)
            and (isinstance(refusal, Error) and refusal.message.endswith(f":{owner.port}"))
            and all(node.info("cluster")["cluster_hidden_keys"] == "0" for node in (owner, other))
            and all(move["state"] in ENDED for node in (owner, other) for move in moves_of(node))
        )

    wait_for(has_ended, "the move to end", ignoring=OSError)
    assert owner.call("DEBUG", "DIGEST-VALUE", *keys) == list(facts["digests"].values())
    assert (owner.call("DBSIZE"), other.call("DBSIZE")) == (len(keys) + 1, 1)


def store(folder, servers):
    shards = TwoShards(servers, 2, *AOF).fill()
    source, target = shards.nodes
    digests = dict(zip(KEYS, source.call("DEBUG", "DIGEST-VALUE", *KEYS), strict=True))

    def keep(name, owner, *files):
        for end, node, file in zip(ENDS, shards.nodes, files, strict=True):
            others = shutil.ignore_patterns(
                "*.lock", "*.log", "*.replication", *{"appendonlydir", "dump.rdb"} - {file}
            )
            shutil.copytree(node.folder, folder / name / end, ignore=others)
        facts = {"owner": owner, "ports": {"source": source.port, "target": target.port}, "digests": digests}
        (folder / name / "facts.json").write_text(json.dumps(facts, indent=1) + "\n")

    def rewrite_aof(preamble):
        target.call("CONFIG", "SET", "aof-use-rdb-preamble", preamble)
        target.call("BGREWRITEAOF")
        wait_for_children(target)

    name = shards.hold_move()
    for node in shards.nodes:
        node.call("SAVE")
    early_dump = (source.folder / "dump.rdb").read_bytes()
    rewrite_aof("yes")
    keep("importing-aof", "source", "dump.rdb", "appendonlydir")
    keep("importing-dump", "source", "appendonlydir", "dump.rdb")

    rewrite_aof("no")
    stop_at(target, "settle", "BEFORE")
    hold_moves(source, "PAUSE", False)
    wait_for(lambda: has_stopped(target))
    await_state(source, name, "resolving")
    source.call("SAVE")
    source.call("CLUSTER SAVECONFIG")
    keep("committed", "target", "dump.rdb", "appendonlydir")

    target.resume()
    shards.await_whole()
    for node in shards.nodes:
        node.call("SAVE")
        node.call("CLUSTER SAVECONFIG")
    keep("ended", "target", "dump.rdb", "dump.rdb")
    (source.folder / "dump.rdb").write_bytes(early_dump)
    keep("ended-with-old-dump", "target", "dump.rdb", "appendonlydir")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, Servers(Path(scratch)) as started:
        store(FORMATS / sys.argv[1], started)
