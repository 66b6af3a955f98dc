"""Small ext4 file systems, one for each node, that can fill up or refuse every write."""

import os
import subprocess
from contextlib import contextmanager, suppress

DISK_BYTES = 96 * 2**20


class Disks:
    """On exit each is unmounted, and its image stays beside its folder."""

    def __init__(self):
        self._folders = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for folder in self._folders:
            subprocess.run(["umount", "--lazy", folder], check=False)

    def mount(self, folder):
        image = folder.with_suffix(".ext4")
        with image.open("wb") as file:
            file.truncate(DISK_BYTES)
        subprocess.run(["mkfs.ext4", "-q", "-b", "1024", "-m", "0", "-O", "^has_journal", image], check=True)
        subprocess.run(["mount", "-o", "loop", image, folder], check=True)
        self._folders.append(folder)


@contextmanager
def filled(folder):
    filler = folder / "filler"
    try:
        with filler.open("wb") as file:
            for size in (2**20, 2**15, 2**10):
                with suppress(OSError):
                    for _ in range(DISK_BYTES // size):
                        os.posix_fallocate(file.fileno(), os.fstat(file.fileno()).st_size, size)
        yield
    finally:
        filler.unlink(missing_ok=True)


@contextmanager
def read_only(folder):
    """A disk with open files cannot be remounted read-only. Immutable files refuse writes all the same."""
    # The status is ignored, since the node may remove a file while chattr walks the folder.
    subprocess.run(["chattr", "-Rf", "+i", folder], check=False)
    try:
        yield
    finally:
        subprocess.run(["chattr", "-Rf", "-i", folder], check=False)
