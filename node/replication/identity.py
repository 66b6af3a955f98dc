"""What a node remembers of its data across restarts: whose it is, and whether it is still the same copy.

It is kept beside the dump, as `<dbfilename>.replication`. A node that has lost the file trusts its primary
and its data as Redis would, and belongs to no in-sync set. Redis has no counterpart.
"""

import os
import subprocess
import sys
from functools import cache
from pathlib import Path
from time import monotonic
from typing import Final

from node.core.node import Node
from node.persistence.service import Persistence
from node.persistence.snapshot import ReplicationPosition
from node.replication.checkpoints import holds_every_write
from node.replication.feed import random_id
from node.replication.identity_file import IdentityFile
from node.replication.insync.term import Term, keeps_membership, later_term, parse_term
from slotwise_kit.net.link import Word
from slotwise_kit.process.log import log

_SYNCED_AOF: Final = "aof"
_SAVE_AGAIN_S: Final = 1.0


class Identity:
    """A copy ID asserts that this data has every write that was ever acknowledged under it.

    The file therefore records `evidence`: what on disk has those writes, be it a synced AOF, an unsynced
    one since this boot, or the dump at some offset. A start-up that does not find it takes a new ID.
    """

    def __init__(self, node: Node, persistence: Persistence) -> None:
        self._config = node.config
        self._persistence = persistence
        self.copy_id = _new_copy_id()
        self.term: Term | None = None
        self.primary_run_id = ""  # The process that the data was last synced from.
        self.started_empty = True  # This process loaded no data, and has copied none since.
        self.found_its_data = False  # Start-up found the evidence, so even no keys at all are the true data.
        self.divergence = ""  # The write that could not be applied, until a full sync has mended the data.
        self.divergences = 0
        # The same for the data on disk, which is replaced some time after that in memory.
        self._stored_divergence = ""
        self._diverged_dump: tuple[int, int] | None = None
        self._evidence = ""
        self._file = IdentityFile(lambda: self._persistence.rdb_path)
        self._saved_s = 0.0

    @property
    def obstacle(self) -> str:
        """Why this copy must acknowledge nothing in sync mode, or "". A restart would keep its ID."""
        if self._config.replication_durability != "sync":
            return ""
        if error := self._persistence.aof.error:
            return f"the AOF cannot be written: {error}"
        return f"the copy ID's file cannot be updated: {self._file.error}" if self._file.is_misleading else ""

    def restore(self) -> None:
        """Call once the data has loaded."""
        self.started_empty = self._persistence.started_empty
        saved = self._file.read()
        self.primary_run_id = saved.get("primary_run_id", "")
        self.divergence = self._stored_divergence = saved.get("diverged", "")
        if self.divergence:
            log.warning(
                "The data had diverged from its primary's, and needs a full sync: %s", self.divergence
            )
        term = parse_term(saved.get("term", "").encode())
        if saved.get("copy_id", "").isalnum() and saved.get("evidence") in self._evidence_found():
            self.copy_id, self.term = saved["copy_id"], term
            self._evidence, self.found_its_data = saved["evidence"], True
        elif term is not None:
            log.warning(
                "This node may have lost acknowledged writes while it was down, so it is not in sync."
            )
            self._save("")

    def tick(self) -> None:
        is_retry_due = self._file.error and monotonic() - self._saved_s >= _SAVE_AGAIN_S
        if self._has_mended_files() or is_retry_due:
            self._save(self._evidence)

    def refresh(self) -> None:
        """Call before acknowledging anything, since the AOF may have stopped or failed."""
        if self.term is not None and (evidence := self._live_evidence()) != self._evidence:
            self._save(evidence)

    def seal(self, position: ReplicationPosition | None) -> None:
        """Call on exit. A dump that was taken at this last position, if there is one, has everything."""
        aof = self._persistence.aof
        if self._has_mended_files() or self._file.error:
            self._save(self._evidence)
        if self.term is None:
            return
        if holds_every_write(aof) and aof.feed.sync_now():
            self._save(_SYNCED_AOF)
        else:
            self._save(self._live_evidence() or _dump_evidence(position))

    def replconf_options(self) -> list[Word]:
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
        self.copy_id, self.term, self.found_its_data = _new_copy_id(), None, False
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
        aof = self._persistence.aof
        if self.term is None or not aof.enabled or aof.needs_base:
            return ""
        # In sync mode, a write that the AOF has yet to take is not acknowledged, so the copy ID holds.
        is_damaged = aof.feed.appender is None or aof.feed.appender.broken
        if aof.error and (is_damaged or self._config.replication_durability != "sync"):
            return ""
        is_always_synced = self._config.appendfsync == "always" and not self._config.no_appendfsync_on_rewrite
        return _SYNCED_AOF if is_always_synced else _unsynced_aof_evidence()

    def _evidence_found(self) -> set[str]:
        if self._config.appendonly and self._persistence.aof.folder.manifest.parts:
            return {_SYNCED_AOF, _unsynced_aof_evidence()} - {""}
        return {_dump_evidence(self._persistence.loaded_position)} - {""}

    def _save(self, evidence: str) -> None:
        self._evidence, self._saved_s = evidence, monotonic()
        self._file.save(
            {
                "primary_run_id": self.primary_run_id,
                "copy_id": self.copy_id,
                "term": str(self.term or ""),
                "evidence": evidence,
                "diverged": self._stored_divergence,
            }
        )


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
