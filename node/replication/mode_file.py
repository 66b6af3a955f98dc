"""`replication-durability-file`: keeps a changed mode where the config file or the flags cannot be edited."""

import os
from pathlib import Path

from node.config.directives import Config
from slotwise_kit.config.syntax import ConfigError
from slotwise_kit.process import files
from slotwise_kit.process.log import log


def keep_mode_in_file(config: Config) -> None:
    """Call before anything reads the mode. Raises ConfigError."""
    if not config.replication_durability_file:
        return
    path = os.path.abspath(config.replication_durability_file)  # `dir` may change later.

    def save() -> None:
        try:
            files.replace_file(path, f"{config.replication_durability}\n".encode(), files.FILE_MODE)
        except OSError as error:
            raise ConfigError(f"Could not save the mode in {path}: {error}") from None

    saved = _read(path)
    if saved is None:
        save()
    elif saved != config.replication_durability:
        log.info("'replication-durability' is %s, as saved in %s.", saved, path)
        config.store(config.by_name["replication-durability"], saved)
    config.watch("replication-durability", save)


def _read(path: str) -> str | None:
    try:
        saved = Path(path).read_text(errors="replace").strip()
    except FileNotFoundError:
        return None
    except OSError as error:
        raise ConfigError(f"Could not read the mode from {path}: {error}") from None
    if saved not in ("async", "sync"):
        raise ConfigError(f"{path} must hold the word async or sync. Correct it, or remove it.")
    return saved
