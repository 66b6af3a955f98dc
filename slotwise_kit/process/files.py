"""File operations that survive a crash: a name always refers to a whole file, the old or the new."""

import os
import stat
import threading
from contextlib import suppress
from typing import Final

FILE_MODE: Final = 0o644
PRIVATE_MODE: Final = 0o600
# Syncing a large file in steps keeps its final sync, and any other on that disk, short.
SYNC_STEP_BYTES: Final = 4 * 1024 * 1024


def sync_data(fd: int) -> None:
    """Put a file's contents and size on the disk."""
    getattr(os, "fdatasync", os.fsync)(fd)  # macOS has no fdatasync.


def sync_folder(folder: str) -> None:
    """Put new and changed names on the disk."""
    fd = os.open(folder or ".", os.O_RDONLY)
    try:
        os.fsync(fd)
    finally:
        os.close(fd)


def create(path: str, flags: int = 0, mode: int = FILE_MODE) -> int:
    """Open a new, empty file. One that had the name is unlinked, since an orphan may still write to it."""
    remove(path)
    return os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL | flags, mode)


def write_all(fd: int, data: bytes) -> None:
    view = memoryview(data)
    while view:
        view = view[os.write(fd, view) :]


def replace_durably(temporary: str, path: str) -> None:
    """Give a synced file its final name."""
    replaced = _hold(path)
    try:
        os.replace(temporary, path)
        sync_folder(os.path.dirname(path))
    finally:
        _release(replaced)


def replace_file(path: str, data: bytes, new_mode: int = PRIVATE_MODE) -> None:
    """Create or replace a small file. Raises OSError.

    A symbolic link stays one and the permissions are kept. A new file is private unless `new_mode` says
    otherwise, as it may hold passwords.
    """
    folder, name = os.path.split(os.path.realpath(path))
    path, temporary = os.path.join(folder, name), os.path.join(folder, f".{name}.new")
    fd = create(temporary, mode=new_mode)
    try:
        with suppress(FileNotFoundError):
            os.fchmod(fd, stat.S_IMODE(os.stat(path).st_mode))
        write_all(fd, data)
        os.fsync(fd)
        replace_durably(temporary, path)
    except OSError:
        remove(temporary)
        raise
    finally:
        os.close(fd)


def remove(path: str) -> None:
    """Unlink a file if that can be done. For clean-up, where a failure must not hide the first one."""
    removed = _hold(path)
    try:
        os.unlink(path)
    except OSError:
        pass
    _release(removed)


def _hold(path: str) -> int | None:
    """Keep a large file alive. Freeing its blocks is slow, and falls to whoever lets go of it last."""
    try:
        return os.open(path, os.O_RDONLY) if os.stat(path).st_size > SYNC_STEP_BYTES else None
    except OSError:
        return None


def _release(fd: int | None) -> None:
    if fd is not None:
        threading.Thread(target=os.close, args=(fd,), daemon=True).start()


class SyncingFile:
    """A new file that is synced as it grows, if `in_steps`, and in any case by `finish`."""

    def __init__(self, fd: int, in_steps: bool) -> None:
        self._fd = fd
        self._in_steps = in_steps
        self._unsynced_bytes = 0

    def write(self, data: bytes) -> None:
        write_all(self._fd, data)
        self._unsynced_bytes += len(data)
        if self._in_steps and self._unsynced_bytes >= SYNC_STEP_BYTES:
            self.finish()

    def finish(self) -> None:
        sync_data(self._fd)
        self._unsynced_bytes = 0
