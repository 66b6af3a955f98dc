"""The small JSON files of named texts that replication keeps beside the dump.

`json` is imported on use: a node that has never replicated starts without it.
"""

from pathlib import Path
from typing import Final

from slotwise_kit.process import files
from slotwise_kit.process.log import log

UNREADABLE: Final = (OSError, ValueError, AttributeError, RecursionError)


def read_fields(path: str) -> dict[str, str]:
    """A missing file has none. Raises one of UNREADABLE."""
    try:
        text = Path(path).read_bytes()
    except FileNotFoundError:
        return {}
    import json

    return {name: value for name, value in json.loads(text).items() if isinstance(value, str)}


def read_or_ignore(path: str) -> dict[str, str]:
    try:
        return read_fields(path)
    except UNREADABLE as error:
        log.warning("Ignoring %s: %s", path, error)
        return {}


def write_fields(path: str, fields: dict[str, str]) -> None:
    """Raises OSError."""
    import json

    files.replace_file(path, json.dumps(fields).encode() + b"\n", files.FILE_MODE)
