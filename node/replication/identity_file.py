"""`<dbfilename>.replication`, on a disk that may fill or turn read-only."""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from slotwise_kit.process import files
from slotwise_kit.process.log import log


class IdentityFile:
    def __init__(self, dump_path: Callable[[], str]) -> None:
        self._dump_path = dump_path
        self._saved_path = self._path()
        self.error = ""  # Why the last save failed.
        self.is_misleading = False  # It names evidence, is out of date, and could not be removed either.

    def read(self) -> dict[str, str]:
        try:
            return _read(self._path())
        except (OSError, ValueError, AttributeError, RecursionError) as error:
            log.warning("Ignoring %s: %s", self._path(), error)
            return {}

    def save(self, fields: dict[str, str]) -> None:
        import json

        path, error = self._path(), ""
        # After `dir` or `dbfilename` has changed, a file left behind would claim writes that it lacks.
        is_left_behind = path != self._saved_path and not _withdraw(self._saved_path)
        if not is_left_behind:
            self._saved_path = path
        try:
            files.replace_file(path, json.dumps(fields).encode() + b"\n", files.FILE_MODE)
        except OSError as failure:
            error = str(failure.strerror)
            if not self.error:
                log.warning("Could not save %s: %s", path, failure)
        self.is_misleading = is_left_behind or (bool(error) and not _withdraw(path))
        self.error = error or ("the former file cannot be removed" if is_left_behind else "")

    def _path(self) -> str:
        return f"{self._dump_path()}.replication"


def read_fields(path: str) -> dict[str, str]:
    """The text fields of a JSON file, or none if there is no file."""
    try:
        text = Path(path).read_bytes()
    except FileNotFoundError:
        return {}
    import json  # A node that has never replicated starts without it.

    saved = json.loads(text)
    return {name: value for name, value in saved.items() if isinstance(value, str)}


def _read(path: str) -> dict[str, str]:
    return {name: value for name, value in read_fields(path).items() if value.isascii()}


def _withdraw(path: str) -> bool:
    """Remove the file if it names evidence for a copy ID. Return whether none that does is left."""
    with suppress(OSError, ValueError, AttributeError, RecursionError):
        if not _read(path).get("evidence"):
            return True
    try:
        os.unlink(path)
        files.sync_folder(os.path.dirname(path))
    except OSError:
        return False
    return True
