"""What a node remembers of its data across restarts: whose it is, and whether it is still the same copy.

It is kept beside the dump, as `<dbfilename>.replication`. A node that has lost the file trusts its primary
and its data as Redis would, and belongs to no in-sync set.
"""

import os
import subprocess
import sys
from functools import cache
from pathlib import Path
from typing import Final

from node.core.node import Node
from node.net.log import log
from node.persistence import files
from node.persistence.service import Persistence
from node.persistence.snapshot import ReplicationPosition
from node.replication.checkpoints import holds_every_write
from node.replication.feed import random_id
from node.replication.insync.term import Term, keeps_membership, later_term, parse_term
from node.wire.link import Word

_SYNCED_AOF: Final = "aof"


class Identity:
    """A copy ID stands for a promise: this data has every write that was ever acknowledged under it.

    So the file names its `evidence`, the thing on disk that keeps the promise. A start-up that does not
    find that thing takes a new ID.
    """

    def __init__(self, node: Node) -> None:
        self._config = node.config
        self._persistence = node.part(Persistence)
        self.copy_id = _new_copy_id()
        self.term: Term | None = None
        self.primary_run_id = ""  # The process that the data was last synced from.
        self.started_empty = True
        self.divergence = ""  # The write that could not be applied, until a full sync has mended the data.
        self.divergences = 0
        # The same for the data on disk, which is replaced some time after that in memory.
        self._stored_divergence = ""
        self._diverged_dump: tuple[int, int] | None = None
        self._evidence = ""
        self._is_saved = True
        self._saved_path = self._path()

    def restore(self) -> None:
        """Call once the data has loaded."""
        self.started_empty = self._persistence.started_empty
        saved = self._read()
        self.primary_run_id = saved.get("primary_run_id", "")
        self.divergence = self._stored_divergence = saved.get("diverged", "")
        if self.divergence:
            log.warning(
                "The data had diverged from its primary's, and needs a full sync: %s", self.divergence
            )
        term = parse_term(saved.get("term", "").encode())
        if saved.get("copy_id", "").isalnum() and saved.get("evidence") in self._evidence_found():
            self.copy_id, self.term = saved["copy_id"], term
            self._evidence = saved["evidence"]
        elif term is not None:
            log.warning(
                "This node may have lost acknowledged writes while it was down, so it is not in sync."
            )
            self._save("")

    def tick(self) -> None:
        if self._has_mended_files() or not self._is_saved:
            self._save(self._evidence)

    def refresh(self) -> None:
        """Call before acknowledging anything, since the AOF may have stopped or failed."""
        if self.term is not None and (evidence := self._live_evidence()) != self._evidence:
            self._save(evidence)

    def seal(self, position: ReplicationPosition | None) -> None:
        """Call on exit. A dump that was taken at this last position, if there is one, has everything."""
        aof = self._persistence.aof
        self.tick()
        if self.term is not None:
            self._save(
                _SYNCED_AOF if holds_every_write(aof) and aof.feed.sync_now() else _dump_evidence(position)
            )

    def introduction(self) -> list[Word]:
        if self._config.replication_durability != "sync":
            return []
        return ["copy-id", self.copy_id, *(["copy-term", str(self.term)] if self.term else [])]

    def see_term(self, announced: Term) -> None:
        term = later_term(self.term, announced)
        if term != self.term:
            self.term = term
            self._save(self._live_evidence())

    def synced_with(self, run_id: str) -> None:
        self.started_empty = False
        self.divergence = ""
        if run_id != self.primary_run_id:
            self.primary_run_id = run_id
            self._save(self._evidence)

    def expect_new_data(self, source: Term | None) -> None:
        """Call before a snapshot replaces the data."""
        if not keeps_membership(source, self.term):
            self.renew()

    def diverge(self, reason: str) -> None:
        """Leave the in-sync set. The term stays, so that only the set's holder may replace what is left."""
        self.divergence = self._stored_divergence = reason.encode("ascii", "replace").decode()
        self.divergences += 1
        self.copy_id = _new_copy_id()
        self._save(self._evidence)

    def accept_divergence(self) -> None:
        """An operator has made this data the shard's, or thrown it away."""
        if self.divergence:
            self.divergence = self._stored_divergence = ""
            self._save(self._evidence)

    def took_new_data(self, source: Term | None) -> None:
        self._diverged_dump = self._dump_version()
        if source is not None:
            self.see_term(source)

    def renew(self) -> None:
        """Become a copy that no in-sync set knows."""
        had_term = self.term is not None
        self.copy_id, self.term = _new_copy_id(), None
        if had_term:
            self._save("")

    def _has_mended_files(self) -> bool:
        """True once, when a restart would no longer load the data that had diverged."""
        if self.divergence or not self._stored_divergence:
            return False
        aof = self._persistence.aof
        if aof.needs_base if aof.enabled else self._dump_version() == self._diverged_dump is not None:
            return False
        self._stored_divergence = ""
        return True

    def _dump_version(self) -> tuple[int, int] | None:
        try:
            status = os.stat(self._persistence.rdb_path)
        except OSError:
            return None
        return status.st_ino, status.st_mtime_ns

    def _live_evidence(self) -> str:
        if self.term is None or not holds_every_write(self._persistence.aof):
            return ""
        is_always_synced = self._config.appendfsync == "always" and not self._config.no_appendfsync_on_rewrite
        return _SYNCED_AOF if is_always_synced else _unsynced_aof_evidence()

    def _evidence_found(self) -> set[str]:
        if self._config.appendonly and self._persistence.aof.folder.manifest.parts:
            return {_SYNCED_AOF, _unsynced_aof_evidence()} - {""}
        return {_dump_evidence(self._persistence.loaded_position)} - {""}

    def _path(self) -> str:
        return f"{self._persistence.rdb_path}.replication"

    def _read(self) -> dict[str, str]:
        try:
            text = Path(self._path()).read_bytes()
            import json  # A node that has never replicated starts without it.

            saved = json.loads(text)
            return {
                name: value for name, value in saved.items() if isinstance(value, str) and value.isascii()
            }
        except FileNotFoundError:
            return {}
        except (OSError, ValueError, AttributeError, RecursionError) as error:
            log.warning("Ignoring %s: %s", self._path(), error)
            return {}

    def _save(self, evidence: str) -> None:
        import json

        self._evidence = evidence
        # After `dir` or `dbfilename` has changed, a file left behind would lie.
        if self._path() != self._saved_path:
            files.remove(self._saved_path)
            self._saved_path = self._path()
        fields = {
            "primary_run_id": self.primary_run_id,
            "copy_id": self.copy_id,
            "term": str(self.term or ""),
            "evidence": evidence,
            "diverged": self._stored_divergence,
        }
        try:
            files.write_durably(self._path(), json.dumps(fields).encode() + b"\n")
            self._is_saved = True
        except OSError as error:
            if self._is_saved:
                log.warning("Could not save %s: %s", self._path(), error)
            self._is_saved = False
            if not self._read().get("diverged"):
                files.remove(self._path())  # What it says may no longer be true.


def _new_copy_id() -> str:
    return random_id()[:20]


def _dump_evidence(position: ReplicationPosition | None) -> str:
    return f"rdb:{position.repl_id}:{position.offset}" if position else ""


@cache
def _unsynced_aof_evidence() -> str:
    """Writes that were not synced outlive the process, but not the running system."""
    try:
        if sys.platform == "darwin":
            boot_id = subprocess.check_output(["/usr/sbin/sysctl", "-n", "kern.bootsessionuuid"], text=True)
        else:
            boot_id = Path("/proc/sys/kernel/random/boot_id").read_text()
    except (OSError, subprocess.SubprocessError):
        return ""
    return f"aof-since-boot:{boot_id.strip()}"
