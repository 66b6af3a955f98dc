"""The life of a node's AOF: switching it on and off, and rewriting it.

A rewrite starts a new increment, has a child write a new base, and then commits a manifest that
lists just those two. Until that commit the old files hold everything, so it can fail at any point.

When the files on disk do not match the data (the AOF was off, a full sync replaced the data, or a
sync failed) the AOF `needs_base`. The new increment then stays out of the manifest until the commit.
"""

import errno
import os
from collections.abc import Callable
from time import monotonic
from typing import Final

from node.core.node import Node
from node.persistence.aof.base import write_base
from node.persistence.aof.feed import Feed
from node.persistence.aof.folder import AofFolder
from node.persistence.aof.manifest import Part
from node.persistence.children import Attempts, Child, Children
from node.persistence.errors import CorruptDataError, describe
from node.persistence.snapshot import SnapshotWriter
from slotwise_kit.process import files
from slotwise_kit.process.log import log

# Each failed rewrite leaves one more increment, so automatic ones slow down to one an hour.
# A base written while slots arrive or leave is out of date at once. One move often follows another.
GROWTH_DURING_MOVES: Final = 4  # Times the size at which a rewrite would otherwise be due.
CALM_AFTER_MOVE_S: Final = 10
FAILURES_BEFORE_BACKING_OFF: Final = 3
MAX_BACK_OFF_MINUTES: Final = 60


class AppendOnlyFile:
    def __init__(
        self, node: Node, children: Children, snapshots: SnapshotWriter, on_trouble: Callable[[], None]
    ) -> None:
        self._node = node
        self._children = children
        self._snapshots = snapshots
        self._on_trouble = on_trouble
        self.feed = Feed(node, children, on_trouble)
        self.folder = self._configured_folder()
        self.enabled = False
        self.needs_base = False
        self.scheduled = False
        self.attempts = Attempts()
        self.size_after_rewrite = 0
        self._earlier_bytes = 0  # In the files before the open one.
        self._base_error = ""
        self._logged_back_off_s = 0.0
        self._moves_until_s = 0.0

    @property
    def error(self) -> str:
        """Why writes cannot be stored now, or ""."""
        return self.feed.error or self._base_error

    @property
    def size_bytes(self) -> int:
        return self._earlier_bytes + (0 if self.feed.appender is None else self.feed.appender.size_bytes)

    def open_folder(self) -> None:
        """Raises OSError or CorruptDataError."""
        self.folder.close()
        self.folder = self._configured_folder()
        self.folder.open()

    def resume(self) -> None:
        """Go on with the folder that has just been loaded, or give it its first files. Raises OSError."""
        self.enabled = True
        increments = self.folder.manifest.increments
        if increments:
            path = self.folder.path_of(increments[-1].name)
            self.feed.open(os.open(path, os.O_WRONLY | os.O_APPEND), counts=True)
        elif self.folder.manifest.base is not None:
            self._add_increment()
        else:
            self.needs_base = True
            self._write_base_now()
        self._settle()

    def enable(self) -> None:
        """Switch on while running; a rewrite must follow. Raises OSError or CorruptDataError."""
        self.cancel_rewrite()
        self.open_folder()
        self.enabled = self.needs_base = self.scheduled = True

    def disable(self) -> None:
        self.cancel_rewrite()
        self.feed.sync_now()
        self.feed.close()
        self.folder.close()
        self.enabled = self.needs_base = self.scheduled = False
        self._set_base_error("")

    def start_over(self, error: str = "") -> None:
        """The files no longer match the data. They stay as they are until a rewrite replaces them."""
        self.cancel_rewrite()
        if self.enabled:
            self.feed.close()
            self.needs_base = self.scheduled = True
            self._set_base_error(error)

    def finish(self) -> bool:
        """Before the node exits, put all data on the disk. Return whether that worked."""
        self.cancel_rewrite()
        if not self.enabled or (not self.needs_base and self.feed.sync_now()):
            return True
        if self._node.state.busy:
            log.warning("The AOF lacks some data, and a script's half-done writes cannot go into a new base.")
            return False
        self.start_over(self.error)
        try:
            self._write_base_now()
        except OSError as error:
            log.warning("Could not write the AOF: %s", error.strerror)
            return False
        self._settle()
        return True

    def tick(self) -> None:
        self.feed.tick()
        if self._node.keyspace.databases[0].hides_slots():
            self._moves_until_s = monotonic() + CALM_AFTER_MOVE_S
        if self.feed.appender is not None and self.feed.appender.broken:
            log.warning("The AOF cannot be trusted after that error, and will be rewritten.")
            self.start_over(self.feed.appender.broken)

    def is_rewrite_due(self) -> bool:
        if self.scheduled or self.needs_base:
            return self.attempts.may_retry() or (self.scheduled and not self.needs_base)
        config = self._node.config
        percentage = config.auto_aof_rewrite_percentage
        if not self.enabled or self.error or not percentage or not self.attempts.may_retry():
            return False
        size_bytes = self.size_bytes // (GROWTH_DURING_MOVES if monotonic() < self._moves_until_s else 1)
        grown = size_bytes * 100 >= self.size_after_rewrite * (100 + percentage)
        return grown and size_bytes > config.auto_aof_rewrite_min_size and not self._backs_off()

    def start_rewrite(self) -> None:
        """Call this between transactions, with no child running. Raises OSError, having logged it."""
        self.scheduled = False
        self.attempts.count += 1
        try:
            if not self.enabled:
                self.open_folder()
            elif self.needs_base:
                self._open_unlisted_increment()
            else:
                self._add_increment()
            self._fork_base_writer()
        except (OSError, CorruptDataError) as error:
            self._rewrite_failed(describe(error), blames_disk=True)
            raise OSError(errno.EIO, describe(error)) from error

    def cancel_rewrite(self) -> None:
        if self.attempts.child is not None:
            log.info("Killing running AOF rewrite child: %d", self.attempts.child.pid)
            self.attempts.child.kill()

    def _configured_folder(self) -> AofFolder:
        config = self._node.config
        return AofFolder(os.path.join(config.dir, config.appenddirname), config.appendfilename)

    def _backs_off(self) -> bool:
        excess = self.attempts.failures_in_a_row - FAILURES_BEFORE_BACKING_OFF
        minutes = min(1 << excess, MAX_BACK_OFF_MINUTES) if excess >= 0 else 0
        until_s = self.attempts.failed_at_s + 60 * minutes
        if monotonic() >= until_s:
            return False
        if until_s != self._logged_back_off_s:
            self._logged_back_off_s = until_s
            log.warning("Failed AOF rewrites have triggered the limit: the next waits %d min.", minutes)
        return True

    def _add_increment(self) -> None:
        # Start-up trims only the last file, so the one before must be whole first.
        if self.feed.appender is not None and not self.feed.sync_now():
            raise OSError(errno.EIO, self.feed.error)
        earlier_bytes = self.size_bytes
        self.feed.open(self.folder.add_increment(), counts=True)
        self._earlier_bytes = earlier_bytes

    def _open_unlisted_increment(self) -> None:
        self.feed.open(files.create(self.folder.unlisted_increment_path, os.O_APPEND), counts=False)

    def _fork_base_writer(self) -> None:
        base = self._next_base()
        fd = files.create(self.folder.unlisted_base_path)
        try:
            self.attempts.child = self._children.start(
                lambda reporter: write_base(self._node, self._snapshots, fd, reporter.keys_done),
                lambda child: self._child_ended(child, base),
                kept_fd=fd,
            )
        finally:
            os.close(fd)
        log.info("Background append only file rewriting started by pid %d", self.attempts.child.pid)

    def _write_base_now(self) -> None:
        try:
            self._open_unlisted_increment()
            fd = files.create(self.folder.unlisted_base_path)
            try:
                write_base(self._node, self._snapshots, fd, None)
            finally:
                os.close(fd)
            self._commit(self._next_base())
        except OSError as error:
            self._rewrite_failed(describe(error), blames_disk=True)
            raise

    def _next_base(self) -> Part:
        return self.folder.manifest.next_base(self.folder.stem, self._node.config.aof_use_rdb_preamble)

    def _child_ended(self, child: Child, base: Part) -> None:
        self.attempts.child_ended(child)
        if not child.failure:
            try:
                self._commit(base)
            except OSError as error:
                child.failure = describe(error)
        if child.cancelled:
            self._discard_rewrite()
        elif child.failure:
            self._rewrite_failed(child.failure, blames_disk=not child.signalled)
        else:
            log.info("Background AOF rewrite finished successfully")
            self._settle()

    def _commit(self, base: Part) -> None:
        if self.needs_base and not self.feed.sync_now():
            raise OSError(errno.EIO, self.feed.error)
        self.folder.install_base(base, keeps_increment=self.enabled, increment_is_unlisted=self.needs_base)

    def _settle(self) -> None:
        """Take note that the manifest's files now match the data."""
        self.needs_base = False
        self.attempts.failures_in_a_row = 0
        self._set_base_error("")
        if not self._node.config.aof_disable_auto_gc:
            self.folder.drop_history()
        if self.feed.appender is None:
            self.folder.close()
            return
        self.feed.counts = True
        self._node.reactor.hub.wake()
        self.size_after_rewrite = self.folder.size_bytes()
        self._earlier_bytes = self.size_after_rewrite - self.feed.appender.size_bytes

    def _rewrite_failed(self, reason: str, blames_disk: bool) -> None:
        log.warning("Background AOF rewrite failed: %s", reason)
        self.attempts.failed()
        self._discard_rewrite()
        if self.needs_base and blames_disk:
            self._set_base_error(reason.rpartition(": ")[2])  # Clients are not told of paths.

    def _discard_rewrite(self) -> None:
        if self.needs_base:
            log.info("Removing the temp incr aof file. The next rewrite takes in its writes.")
            self.feed.close()
            self._on_trouble()
        self.folder.remove_unlisted()
        if not self.enabled:
            self.folder.close()

    def _set_base_error(self, error: str) -> None:
        self._base_error = error
        self._on_trouble()
