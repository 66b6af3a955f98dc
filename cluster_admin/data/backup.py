"""A backup: a folder with one RDB file for each shard, and a manifest that is written last."""

import hashlib
import json
import os
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path

from cluster_admin.data.owners import steady_owners
from cluster_admin.data.snapshot import download_snapshot
from cluster_admin.errors import AdminError
from cluster_admin.execute.progress import Progress
from cluster_admin.model.health import slot_problems
from cluster_admin.model.slots import slot_ranges
from cluster_admin.model.topology import Member, Topology
from cluster_admin.remote.peers import Peers
from cluster_admin.remote.survey import count_strays
from cluster_admin.remote.waiting import gather
from slotwise_kit.process.files import replace_file

MANIFEST = "manifest.json"
FORMAT = 1


async def back_up(
    peers: Peers, topology: Topology, folder: Path, progress: Progress, timeout_s: float
) -> list[Path]:
    """Snapshot all primaries at about the same time. Each file is one instant of its shard."""
    if (folder / MANIFEST).exists():
        raise AdminError(f"{folder} already holds a backup; name a new folder")
    async with steady_owners(peers, topology) as owners:
        if problem := next(slot_problems(topology, await count_strays(peers, topology)), None):
            raise AdminError(f"{problem}; run `cluster-admin fix`, and back up then")
        folder.mkdir(parents=True, exist_ok=True)
        paths = {primary: folder / f"shard-{number}.rdb" for number, primary in enumerate(owners, start=1)}
        progress.begin(f"Save {len(owners)} shards in {folder}")
        shards = await _save_shards(peers, paths, progress, timeout_s)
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


async def _save_shards(
    peers: Peers, paths: Mapping[Member, Path], progress: Progress, timeout_s: float
) -> list[dict[str, object]]:
    """Returns the manifest's entries."""
    received = 0

    def count(size: int) -> None:
        nonlocal received
        received += size
        progress.advance(received, None)

    async def save(primary: Member) -> dict[str, object]:
        digest = await download_snapshot(peers.node(primary.address), paths[primary], count, timeout_s)
        return {"file": paths[primary].name, "sha256": digest, "slots": slot_ranges(primary.slots)}

    return await gather(save, paths)
