"""Keeps the snapshot file up to date: SAVE, BGSAVE and save points."""

import os
from collections.abc import Callable
from time import monotonic, time

from node.core.node import Node
from node.persistence.children import Attempts, Child, Children
from node.persistence.snapshot import Contents, ReplicationPosition, SnapshotWriter
from slotwise_kit.process import files
from slotwise_kit.process.log import log


class Saver:
    """Only the parent renames a finished file, so an orphaned child can never replace a newer one."""

    def __init__(
        self, node: Node, children: Children, writer: SnapshotWriter, on_outcome: Callable[[], None]
    ) -> None:
        self._node = node
        self._children = children
        self._writer = writer
        self._on_outcome = on_outcome
        self.attempts = Attempts()
        self.scheduled = False
        self.last_save_s = int(time())  # To be shown. Save points go by the monotonic clock.
        self._saved_at_s = monotonic()
        self._dirty_when_saved = 0

    @property
    def path(self) -> str:
        return os.path.join(self._node.config.dir, self._node.config.dbfilename)

    @property
    def unsaved_changes(self) -> int:
        return self._node.keyspace.dirty - self._dirty_when_saved

    def count_as_saved(self) -> None:
        """The data has just come from the disk."""
        self._dirty_when_saved = self._node.keyspace.dirty

    def is_due(self) -> bool:
        if not self.attempts.may_retry():
            return False
        points = self._node.config.save
        # Writes are refused after a failure, so waiting for a save point might mean waiting for ever.
        if self.scheduled or (points and self.attempts.failures_in_a_row):
            return True
        age_s = monotonic() - self._saved_at_s
        return any(self.unsaved_changes >= point.changes and age_s > point.seconds for point in points)

    def save(self, position: ReplicationPosition | None) -> None:
        """Save in the foreground, blocking all clients. Raises OSError, having logged it."""
        self.cancel()
        self.attempts.count += 1
        try:
            self._write(self.path, position, None)
            self._install(os.getpid(), self.path, self._node.keyspace.dirty)
        except OSError as error:
            log.warning("Failed saving the DB to %s: %s", self.path, error.strerror)
            raise
        log.info("DB saved on disk")
        self._on_outcome()

    def start(
        self, position: ReplicationPosition | None, on_saved: Callable[[str], None] | None = None
    ) -> Child:
        """Save in a child. No other child may be running. Raises OSError, having logged it.

        `on_saved` gets the file's path as soon as it is in place, before any command can replace it.
        """
        path, dirty = self.path, self._node.keyspace.dirty

        def ended(child: Child) -> None:
            self._child_ended(child, path, dirty)
            if on_saved is not None and not child.failure:
                on_saved(path)

        self.attempts.count += 1
        try:
            child = self._children.start(
                lambda reporter: self._write(path, position, reporter.keys_done),
                ended,
            )
        except OSError as error:
            log.warning("Can't save in background: fork: %s", error.strerror)
            self.attempts.failed()
            self._on_outcome()
            raise
        self.scheduled = False
        self.attempts.child = child
        log.info("Background saving started by pid %d", child.pid)
        return child

    def cancel(self) -> None:
        if self.attempts.child is not None:
            self.attempts.child.kill()

    def _write(
        self, path: str, position: ReplicationPosition | None, on_keys: Callable[[int], None] | None
    ) -> None:
        temporary = _temporary_path(path, os.getpid())
        fd = files.create(temporary)
        try:
            file = files.SyncingFile(fd, self._node.config.rdb_save_incremental_fsync)
            self._writer.write(Contents(position), file.write, on_keys)
            file.finish()
        except BaseException:
            os.unlink(temporary)
            raise
        finally:
            os.close(fd)

    def _install(self, writer_pid: int, path: str, dirty: int) -> None:
        temporary = _temporary_path(path, writer_pid)
        try:
            files.replace_durably(temporary, path)
        except OSError:
            files.remove(temporary)
            raise
        self._dirty_when_saved = dirty
        self.last_save_s, self._saved_at_s = int(time()), monotonic()
        self.attempts.failures_in_a_row = 0

    def _child_ended(self, child: Child, path: str, dirty: int) -> None:
        self.attempts.child_ended(child)
        if child.failure:
            files.remove(_temporary_path(path, child.pid))
        else:
            try:
                self._install(child.pid, path, dirty)
            except OSError as error:
                child.failure = str(error.strerror)
        if not child.failure:
            log.info("Background saving terminated with success")
        elif child.cancelled:
            log.info("Background saving was cancelled")
        else:
            log.warning("Background saving error, writing %s: %s", path, child.failure)
            self.attempts.failed()
        self._on_outcome()


def _temporary_path(path: str, writer_pid: int) -> str:
    return os.path.join(os.path.dirname(path), f"temp-{writer_pid}.rdb")
