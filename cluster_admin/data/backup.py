"""A backup: a folder with one RDB file for each shard, and a manifest that is written last."""

import hashlib
import json
import os
from datetime import UTC, datetime
from pathlib import Path

from cluster_admin.data.snapshot import download_snapshot
from cluster_admin.errors import AdminError
from cluster_admin.execute.progress import Progress
from cluster_admin.model.health import slot_problems
from cluster_admin.model.slots import slot_ranges
from cluster_admin.model.topology import Member, Topology
from cluster_admin.plans.repair import require_primaries
from cluster_admin.remote.peers import Peers
from cluster_admin.remote.survey import count_strays, survey
from cluster_admin.remote.waiting import gather
from node.net.process import replace_file

MANIFEST = "manifest.json"
FORMAT = 1


async def back_up(
    peers: Peers, topology: Topology, folder: Path, progress: Progress, timeout_s: float
) -> list[Path]:
    """Snapshot all primaries at about the same time. Each file is one instant of its shard."""
    if (folder / MANIFEST).exists():
        raise AdminError(f"{folder} already holds a backup; name a new folder")
    owners = await _settled_owners(peers, topology)
    folder.mkdir(parents=True, exist_ok=True)
    paths = {primary: folder / f"shard-{number}.rdb" for number, primary in enumerate(owners, start=1)}
    received = 0

    def count(size: int) -> None:
        nonlocal received
        received += size
        progress.advance(received, None)

    async def save(primary: Member) -> dict[str, object]:
        digest = await download_snapshot(peers.node(primary.address), paths[primary], count, timeout_s)
        return {"file": paths[primary].name, "sha256": digest, "slots": slot_ranges(primary.slots)}

    progress.begin(f"Save {len(owners)} shards in {folder}")
    shards = await gather(save, owners)
    # A key that moved between two snapshots could be in neither.
    now = await _settled_owners(peers, await survey(peers, [primary.address for primary in owners]))
    if [(node.id, node.slots) for node in now] != [(node.id, node.slots) for node in owners]:
        raise AdminError("slots changed hands during the backup, so it was not completed; run it again")
    manifest = {
        "format": FORMAT,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "shards": shards,
    }
    replace_file(str(folder / MANIFEST), json.dumps(manifest, indent=2).encode())
    return list(paths.values())


def verified_files(folder: Path) -> list[Path]:
    """The RDB files of a backup, each checked against the manifest."""
    try:
        manifest = json.loads((folder / MANIFEST).read_text())
        if manifest["format"] != FORMAT:
            raise AdminError(f"{folder} has backup format {manifest['format']}, which needs a later Slotwise")
        digests = {folder / os.path.basename(shard["file"]): shard["sha256"] for shard in manifest["shards"]}
    except FileNotFoundError:
        raise AdminError(f"{folder} has no {MANIFEST}, so it is not a finished backup") from None
    except (ValueError, KeyError, TypeError) as error:
        raise AdminError(f"{folder / MANIFEST} is damaged: {error!r}") from None
    for path, expected in digests.items():
        with path.open("rb") as file:
            if hashlib.file_digest(file, "sha256").hexdigest() != expected:
                raise AdminError(f"{path} is damaged: its checksum is not the one in {MANIFEST}")
    return list(digests)


async def _settled_owners(peers: Peers, topology: Topology) -> list[Member]:
    require_primaries(topology)
    if problem := next(slot_problems(topology, await count_strays(peers, topology)), None):
        raise AdminError(f"{problem}; let the reshard end, or run `cluster-admin fix`, and back up then")
    return sorted((node for node in topology.primaries if node.slots), key=lambda node: min(node.slots))
