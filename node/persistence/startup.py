"""Brings a node's data in from its own files: at start-up, and again for DEBUG RELOAD and LOADAOF."""

import errno
import os
from time import monotonic

from node.persistence.aof.folder import AofFolder
from node.persistence.aof.replay import Replay
from node.persistence.errors import CorruptDataError, describe
from node.persistence.functions import replace_functions
from node.persistence.loading import Steps, run_at_once, run_in_slices
from node.persistence.rdb.reader import Reader
from node.persistence.service import Persistence
from node.persistence.snapshot import position_in
from node.store.keyspace import NO_EVENT
from slotwise_kit.process.log import log


async def load_at_start(persistence: Persistence) -> bool:
    """Clients get LOADING meanwhile. Returns False, having logged why, if the node must not start."""
    try:
        with persistence.loading():
            await run_in_slices(_start_steps(persistence))
    except (CorruptDataError, OSError) as error:
        log.warning("Fatal error loading the DB: %s. Exiting.", describe(error))
        return False
    persistence.loaded.set()
    return True


def _start_steps(persistence: Persistence) -> Steps:
    node = persistence.node
    began_s = monotonic()
    from_aof = node.config.appendonly and _open_aof(persistence)
    if from_aof:
        yield from Replay(node, persistence.libraries, persistence.progress, persistence.aof.folder).steps()
        log.info("DB loaded from append only file: %.3f seconds", monotonic() - began_s)
    elif node.config.dbfilename and os.path.lexists(persistence.rdb_path):
        # Also when the AOF is on but does not exist yet. Redis would start empty, and then save that.
        yield from _snapshot_steps(persistence, merge=False)
        log.info("DB loaded from disk: %.3f seconds", monotonic() - began_s)
    if not node.config.appendonly:
        _warn_of_ignored_aof(persistence)
    persistence.started_empty = not node.keyspace.key_count() and not persistence.libraries.sources()
    for callback in persistence.after_load:
        callback()
    if not from_aof:
        yield from _expiry_steps(persistence)
    if node.config.appendonly:
        persistence.aof.resume()
    persistence.saver.count_as_saved()


def _open_aof(persistence: Persistence) -> bool:
    """Return whether it has any files."""
    persistence.aof.open_folder()
    folder = persistence.aof.folder
    folder.take_in_single_file()
    folder.refuse_if_manifest_is_lost()
    folder.remove_unlisted()
    return bool(folder.manifest.parts)


def _warn_of_ignored_aof(persistence: Persistence) -> None:
    folder = persistence.aof.folder
    if os.path.exists(folder.manifest_path):
        log.warning("The AOF in %s was not loaded, because appendonly is no.", folder.path)


def _snapshot_steps(persistence: Persistence, merge: bool) -> Steps:
    """Add the snapshot's contents to the node's."""
    node, libraries, progress = persistence.node, persistence.libraries, persistence.progress
    with open(persistence.rdb_path, "rb") as file:
        size_bytes = os.fstat(file.fileno()).st_size
        progress.begin(size_bytes)
        loader = progress.loader(Reader(file.read, size_bytes), node.keyspace)
        loader.may_replace = merge
        try:
            yield from progress.steps_of(loader)
            replace_functions(libraries, list(dict.fromkeys([*libraries.sources(), *loader.functions])))
        except CorruptDataError as error:
            raise CorruptDataError(f"{persistence.rdb_path}: {error}") from None
    if not persistence.loaded.is_set():
        persistence.loaded_position = position_in(loader.aux)
    log.info(
        "Done loading RDB, keys: %d, empty keys skipped: %d.", progress.keys_loaded, loader.empty_key_count
    )


def _expiry_steps(persistence: Persistence) -> Steps:
    """Remove the keys that expired on disk. Replicas that resume from the snapshot are sent the DELs."""
    node, progress = persistence.node, persistence.progress
    if node.keyspace.keeps_expired:
        return
    node.refresh_clock()
    for db in node.keyspace.databases:
        for key in db.overdue_keys():
            if db.lookup_raw(key) is not None:
                db.drop(key, 0, NO_EVENT)
                node.executor.end_unit()
                progress.keys_loaded -= 1
                progress.keys_expired += 1
                yield


def reload_snapshot(persistence: Persistence, flush: bool, merge: bool) -> None:
    """Load the snapshot, blocking all clients. Raises CorruptDataError or OSError."""
    _reload(persistence, _snapshot_steps(persistence, merge), flush)
    run_at_once(_expiry_steps(persistence))


def reload_aof(persistence: Persistence) -> None:
    """Replace the data with the AOF's, blocking all clients. Raises CorruptDataError or OSError."""
    aof = persistence.aof
    if aof.needs_base:
        aof.start_over(aof.error)  # A base that is under way would hold the old data.
    elif aof.enabled and not aof.feed.sync_now():
        raise OSError(errno.EIO, aof.error)
    folder = AofFolder(aof.folder.path, aof.folder.stem)
    folder.read_manifest()
    replay = Replay(persistence.node, persistence.libraries, persistence.progress, folder)
    _reload(persistence, replay.steps(), flush=True)
    persistence.saver.count_as_saved()


def _reload(persistence: Persistence, steps: Steps, flush: bool) -> None:
    """With `flush` the old data is set aside, and put back if the load fails."""
    keyspace, libraries = persistence.node.keyspace, persistence.libraries
    kept, kept_functions, dirty = keyspace.blank(), libraries.sources(), keyspace.dirty
    if flush:
        for db, aside in zip(keyspace.databases, kept.databases, strict=True):
            db.swap(aside)
        replace_functions(libraries, [])
    try:
        with persistence.loading():
            run_at_once(steps)
    except (CorruptDataError, OSError):
        if flush:
            keyspace.adopt(kept)
            replace_functions(libraries, kept_functions)
        raise
    finally:
        keyspace.dirty = dirty
        keyspace.discard(kept)
    keyspace.on_flushed()
