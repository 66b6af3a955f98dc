"""The AOF's folder: its manifest, its lock, and the upgrade from Redis 6's single file."""

import errno
import fcntl
import os
import re
from typing import Final

from node.persistence.aof.manifest import Manifest, Part, parse_manifest
from node.persistence.errors import CorruptDataError
from slotwise_kit.process import files
from slotwise_kit.process.log import log

MANIFEST_SUFFIX: Final = ".manifest"
PART_NAME: Final = r"(?s)(?P<stem>.+)\.(?P<sequence>\d+)\.(?P<role>base|incr)\.(aof|rdb)"


class AofFolder:
    """`manifest` is always the one on the disk. Methods raise OSError, and CorruptDataError if they read."""

    def __init__(self, path: str, stem: str) -> None:
        self.path = path
        self.stem = stem
        self.manifest_path = self.path_of(stem + MANIFEST_SUFFIX)
        self.unlisted_base_path = self.path_of(f"temp-{stem}.base")
        self.unlisted_increment_path = self.path_of(f"temp-{stem}.incr")
        self.manifest = Manifest()
        self._lock_fd: int | None = None

    def path_of(self, name: str) -> str:
        return os.path.join(self.path, name)

    def size_bytes(self) -> int:
        return sum(os.path.getsize(self.path_of(part.name)) for part in self.manifest.parts)

    def open(self) -> None:
        """Create the folder if need be, take its lock, and read the manifest if there is one."""
        if not os.path.isdir(self.path):
            os.mkdir(self.path)
            files.sync_folder(os.path.dirname(self.path))
        self.lock()
        try:
            self.read_manifest()
        except (OSError, CorruptDataError):
            self.close()
            raise

    def close(self) -> None:
        if self._lock_fd is not None:
            os.close(self._lock_fd)
            self._lock_fd = None

    def lock(self) -> None:
        """Keep a second writer out. A forked child does not inherit this kind of lock."""
        fd = os.open(self.path_of(f"{self.stem}.lock"), os.O_WRONLY | os.O_CREAT, files.FILE_MODE)
        try:
            fcntl.lockf(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            os.close(fd)
            raise OSError(errno.EBUSY, f"a running node is using the AOF in {self.path}") from None
        except OSError as error:
            log.warning("The file system cannot lock the AOF against a second node: %s", error.strerror)
        self._lock_fd = fd

    def read_manifest(self) -> None:
        try:
            with open(self.manifest_path, "rb") as file:
                self.manifest = parse_manifest(file.read())
        except FileNotFoundError:
            self.manifest = Manifest()
        except CorruptDataError as error:
            raise CorruptDataError(f"{self.manifest_path}: {error}") from None

    def commit(self, manifest: Manifest) -> None:
        """The one step by which a change to the set of files takes effect."""
        try:
            files.replace_file(self.manifest_path, manifest.encode(), files.FILE_MODE)
        except OSError as error:
            self.read_manifest()
            if self.manifest != manifest:
                raise
            # It has taken effect, so the caller must not undo it by deleting the files that it lists.
            log.warning("The AOF manifest may not survive a power cut: %s", error.strerror)
        self.manifest = manifest

    def add_increment(self) -> int:
        """Create and list the next increment, and return its descriptor."""
        part = self.manifest.next_increment(self.stem)
        fd = files.create(self.path_of(part.name), os.O_APPEND)
        try:
            files.sync_folder(self.path)
            self.commit(self.manifest.with_increment(part))
        except OSError:
            os.close(fd)
            raise
        return fd

    def install_base(self, base: Part, keeps_increment: bool, increment_is_unlisted: bool) -> None:
        """Commit a manifest of just the new base and, if one is kept, the newest increment."""
        increments = self.manifest.increments[-1:] if keeps_increment else ()
        moves = {self.unlisted_base_path: self.path_of(base.name)}
        if increment_is_unlisted:
            increments = (self.manifest.next_increment(self.stem),)
            moves[self.unlisted_increment_path] = self.path_of(increments[0].name)
        for source, target in moves.items():
            os.replace(source, target)
        files.sync_folder(self.path)
        self.commit(self.manifest.rewritten(base, increments))

    def remove_unlisted(self) -> None:
        """Delete what an unfinished rewrite left."""
        if self._lock_fd is None:
            return  # The files may be another node's.
        listed = {part.name for part in (*self.manifest.parts, *self.manifest.history)}
        bases = [self.manifest.next_base(self.stem, as_rdb).name for as_rdb in (True, False)]
        renamed = [self.path_of(name) for name in bases if name not in listed and self.manifest.parts]
        for path in (self.unlisted_base_path, self.unlisted_increment_path, *renamed):
            files.remove(path)

    def drop_history(self) -> None:
        """Delete the files that a rewrite replaced. What fails now is done by a later call."""
        if not self.manifest.history:
            return
        in_use = {part.name for part in self.manifest.parts}
        for part in self.manifest.history:
            if part.name not in in_use:
                files.remove(self.path_of(part.name))
        try:
            self.commit(self.manifest._replace(history=()))
        except OSError as error:
            log.warning("Could not take deleted files off the AOF manifest: %s", error.strerror)

    def take_in_single_file(self) -> None:
        """Make an AOF from before Redis 7, which lies beside the folder, the base.

        The manifest is written first, so that the next start can finish an interrupted move.
        """
        single_file = os.path.join(os.path.dirname(self.path), self.stem)
        upgraded = Manifest(base=Part(self.stem, 1))
        if not os.path.isfile(single_file) or os.path.exists(self.path_of(self.stem)):
            return
        if self.manifest in (Manifest(), upgraded):
            self.commit(upgraded)
            files.replace_durably(single_file, self.path_of(self.stem))
            log.info("Moved the old-style AOF %s into %s.", self.stem, self.path)

    def refuse_if_manifest_is_lost(self) -> None:
        """Starting afresh would write over files that no manifest lists.

        A first base with no writes after it is what a crash during the very first start leaves.
        """
        if self.manifest.parts:
            return
        for name in sorted(os.listdir(self.path)):
            match = re.fullmatch(PART_NAME, name)
            if (
                match is None
                or match["stem"] != self.stem
                or (match["role"], match["sequence"]) == ("base", "1")
            ):
                continue
            if os.path.getsize(self.path_of(name)):
                raise CorruptDataError(
                    f"{self.manifest_path} is missing, but {name} holds data. "
                    "Restore the manifest, or move the folder away to start without it"
                )
