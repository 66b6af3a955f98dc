"""`backup`, `restore` and `import`."""

from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager
from dataclasses import asdict
from pathlib import Path

import click

from cluster_admin.cli.options import changes_things, with_session
from cluster_admin.cli.session import Session
from cluster_admin.data.backup import back_up, verified_files
from cluster_admin.data.copier import Copier
from cluster_admin.data.sources import count_source_keys, file_source, server_source
from cluster_admin.errors import AdminError
from cluster_admin.model.address import parse_address
from cluster_admin.model.durability import mixed_modes, why_unconfirmed
from cluster_admin.model.sizes import format_bytes
from cluster_admin.model.topology import Topology
from cluster_admin.remote.access import Access, Tls
from cluster_admin.remote.peers import Peer
from slotwise_kit.resp.info import parse_info

Source = AbstractAsyncContextManager[list[Peer]]

_replace_option = click.option("--replace", is_flag=True, help="Overwrite keys that the cluster has already.")


@click.command()
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@with_session
async def backup(session: Session, folder: Path) -> None:
    """Save every shard as an RDB file in FOLDER, while clients go on working."""
    files = await back_up(session.peers, await _survey(session), folder, session.output, session.timeout_s)
    size = sum(file.stat().st_size for file in files)
    session.output.say(f"Saved {format_bytes(size)} in {len(files)} files.", "green")
    session.output.document({"ok": True, "files": list(map(str, files)), "bytes": size})


@click.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@_replace_option
@changes_things
async def restore(session: Session, folder: Path, replace: bool) -> None:
    """Load a backup into a cluster with any number of shards."""
    await _copy(session, {str(path): file_source(path) for path in verified_files(folder)}, None, replace)


@click.command("import")
@click.argument("source", metavar="FILE|HOST:PORT")
@click.option(
    "--db", "database", type=click.IntRange(0), help="The database to copy, if the source has several."
)
@click.option("--source-user", help="ACL user on the source.")
@click.option("--source-password", envvar="SLOTWISE_SOURCE_PASSWORD", show_envvar=True, help="Its password.")
@click.option(
    "--source-tls", is_flag=True, help="Reach the source with TLS, using any --cacert, --cert and --key."
)
@_replace_option
@changes_things
async def import_(
    session: Session,
    source: str,
    database: int | None,
    source_user: str | None,
    source_password: str | None,
    source_tls: bool,
    replace: bool,
) -> None:
    """Copy keys, with their expiry times, from an RDB file or a running server or cluster.

    The source is only read. Writes that it takes during the copy may be missed.
    """
    if Path(source).is_file():
        opened = file_source(Path(source))
    else:
        try:
            address = parse_address(source)
        except AdminError:
            raise click.UsageError(f"{source!r} is neither a file nor HOST:PORT") from None
        tls = (session.peers.access.tls or Tls()) if source_tls else None
        opened = server_source(address, Access(source_user, source_password, tls))
    await _copy(session, {source: opened}, database, replace)


async def _survey(session: Session) -> Topology:
    topology = await session.survey_settled()
    for warning in mixed_modes(topology.members):
        session.output.warn(warning)
    return topology


async def _warn_of_replica(session: Session, source: Peer) -> None:
    info = parse_info(await source.call("INFO", "replication"))
    if (info.get("role"), info.get("replication_durability")) == ("slave", "sync"):
        session.output.warn(f"{source.address} is a replica, which may lack acknowledged writes")


async def _copy(session: Session, sources: Mapping[str, Source], database: int | None, replace: bool) -> None:
    topology = await _survey(session)
    if excluded := next((node for node in topology.primaries if node.slots and node.is_excluded), None):
        raise AdminError(f"{why_unconfirmed(excluded)}; try again when its shard serves")
    copier = Copier(session.peers, topology, replace, session.timeout_s)
    present = sum(primary.keys for primary in topology.primaries)
    session.confirm(
        replace and present > 0 and not session.dry_run, f"Overwrite any of the cluster's {present:,} keys?"
    )
    found = 0
    for name, source in sources.items():
        async with source as servers:
            for server in servers:
                await _warn_of_replica(session, server)
                keys = await count_source_keys(server, database)
                found += keys
                session.output.begin(f"Copy {keys:,} keys from {server.address if servers[1:] else name}")
                if not session.dry_run:
                    await copier.copy(server, database or 0, keys, session.output)
    tally = copier.tally
    if tally.kept:
        session.output.warn(
            f"{tally.kept:,} keys were there already and were kept; --replace overwrites them"
        )
    session.output.say(
        "Nothing was changed." if session.dry_run else f"Copied {tally.copied:,} keys.", "green"
    )
    session.output.document({"ok": True, "dry_run": session.dry_run, "found": found, **asdict(tally)})
