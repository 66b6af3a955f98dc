"""`<dbfilename>.replication`, on a disk that may fill or turn read-only."""

import os
from collections.abc import Callable
from contextlib import suppress

from node.replication.field_files import UNREADABLE, read_fields, read_or_ignore, write_fields
from slotwise_kit.process import files
from slotwise_kit.process.log import log


class IdentityFile:
    def __init__(self, dump_path: Callable[[], str]) -> None:
        self._dump_path = dump_path
        self._saved_path = self._path()
        self.error = ""  # Why the last save failed.
        self.is_misleading = False  # It names evidence, is out of date, and could not be removed either.

    def read(self) -> dict[str, str]:
        return {name: value for name, value in read_or_ignore(self._path()).items() if value.isascii()}

    def save(self, fields: dict[str, str]) -> None:
        path, error = self._path(), ""
        # After `dir` or `dbfilename` has changed, a file left behind would claim writes that it lacks.
        is_left_behind = path != self._saved_path and not _withdraw(self._saved_path)
        if not is_left_behind:
            self._saved_path = path
        try:
            write_fields(path, fields)
        except OSError as failure:
            error = str(failure.strerror)
            if not self.error:
                log.warning("Could not save %s: %s", path, failure)
        self.is_misleading = is_left_behind or (bool(error) and not _withdraw(path))
        self.error = error or ("the former file cannot be removed" if is_left_behind else "")

    def _path(self) -> str:
        return f"{self._dump_path()}.replication"


def _withdraw(path: str) -> bool:
    """Remove the file if it names evidence for a copy ID. Return whether none that does is left."""
    with suppress(*UNREADABLE):
        if not read_fields(path).get("evidence"):
            return True
    try:
        os.unlink(path)
        files.sync_folder(os.path.dirname(path))
    except OSError:
        return False
    return True
