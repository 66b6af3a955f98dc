"""nodes.conf on disk. Redis: `clusterSaveConfig` in cluster.c, but a node that cannot write it stays up."""

import errno
import fcntl
import os

from node.cluster.protocol import nodes_conf
from node.cluster.protocol.topology import Topology
from slotwise_kit.config.syntax import ConfigError
from slotwise_kit.process.files import replace_file
from slotwise_kit.process.log import describe, log


class ConfigStore:
    def __init__(self, path: str) -> None:
        """Raises ConfigError if another node uses the file."""
        self.path = os.path.abspath(path)
        self.error = ""  # Why the last save failed.
        self.saved_revision = -1
        self._lock()

    def load(self) -> Topology | None:
        """None if the node has never been in a cluster. Raises ConfigError."""
        try:
            with open(self.path, encoding="utf-8", errors="replace") as file:
                text = file.read()
            return nodes_conf.load(text) if text.strip() else None
        except FileNotFoundError:
            return None
        except OSError as error:
            raise ConfigError(f"Cannot read the cluster config file {self.path}: {describe(error)}") from None
        except nodes_conf.CorruptConfigError as error:
            raise ConfigError(
                f"Unrecoverable error: corrupted cluster config file {self.path}, {error}"
            ) from None

    def save(self, topology: Topology) -> bool:
        try:
            replace_file(self.path, nodes_conf.dump(topology).encode(errors="replace"))
        except OSError as error:
            if not self.error:
                log.warning(
                    "Cannot save %s: %s. Until I can, I will neither vote nor stand for election.",
                    self.path,
                    describe(error),
                )
            self.error = describe(error)
            return False
        if self.error:
            log.warning("%s is being saved again.", self.path)
        self.error, self.saved_revision = "", topology.revision
        return True

    def _lock(self) -> None:
        """Lock a side file, as each save replaces the real one. A forked child does not inherit the lock."""
        folder, name = os.path.split(self.path)
        try:
            fd = os.open(os.path.join(folder, f".{name}.lock"), os.O_WRONLY | os.O_CREAT, 0o644)
        except OSError:
            return  # Then saving fails too, and reports why.
        try:
            fcntl.lockf(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EACCES, errno.EAGAIN):
                raise ConfigError(
                    f"The cluster configuration file {self.path} is already used by a different node. "
                    "Give each node its own dir or cluster-config-file."
                ) from None
