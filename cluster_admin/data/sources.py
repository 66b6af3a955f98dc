"""Where keys are copied from: a running server or cluster, or an RDB file."""

import secrets
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from cluster_admin.data.owners import steady_owners
from cluster_admin.errors import AdminError
from cluster_admin.local.fleet import Fleet
from cluster_admin.remote.access import Access
from cluster_admin.remote.peers import Peer, Peers
from cluster_admin.remote.survey import survey
from slotwise_kit.addresses import Address
from slotwise_kit.resp.info import parse_info

MAX_LOAD_S = 24 * 3600.0
DATABASES = 1024


@asynccontextmanager
async def file_source(path: Path) -> AsyncIterator[list[Peer]]:
    """Load the file in a temporary node, so that there is only one reader of RDB files to trust."""
    access = Access(password=secrets.token_hex())  # Other users of this machine can reach its port.
    with tempfile.TemporaryDirectory(prefix="slotwise-") as folder, Fleet(Path(folder), access) as fleet:
        server = fleet.add_node("loader", fleet.free_port(), {"save": "", "databases": str(DATABASES)})
        (server.folder / "dump.rdb").symlink_to(path.resolve(strict=True))
        try:
            await fleet.start([server], MAX_LOAD_S)
        except AdminError as error:
            raise AdminError(f"cannot load {path}: {error}") from None
        with Peers(access) as peers:
            yield [peers.node(server.address)]


@asynccontextmanager
async def server_source(address: Address, access: Access) -> AsyncIterator[list[Peer]]:
    """The server, or all primaries of the cluster that it is in."""
    with Peers(access) as peers:
        if parse_info(await peers.node(address).call("INFO")).get("cluster_enabled") != "1":
            yield [peers.node(address)]
            return
        async with steady_owners(peers, await survey(peers, [address])) as owners:
            yield [peers.node(primary.address) for primary in owners]


async def count_source_keys(source: Peer, database: int | None) -> int:
    """Count the keys to copy. A cluster has one database, so others are never left out unasked."""
    sizes = {
        int(name[2:]): int(counts.partition(",")[0].removeprefix("keys="))
        for name, counts in parse_info(await source.call("INFO", "keyspace")).items()
        if name.startswith("db") and name[2:].isdecimal()
    }
    if database is None and sizes.keys() - {0}:
        listed = ", ".join(map(str, sizes))
        raise AdminError(
            f"the source has keys in databases {listed}, but a cluster has one; choose with --db"
        )
    return sizes.get(database or 0, 0)
