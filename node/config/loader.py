"""Builds a node's Config from redis-server's arguments."""

from collections.abc import Sequence
from typing import Any, Final

from node.config.directives import Config
from node.config.no_effect import NoEffect
from slotwise_kit.config.kinds import Directive
from slotwise_kit.config.loader import Loader, read_arguments
from slotwise_kit.config.syntax import ConfigError, Line, read_config_file

_REFUSED: Final = {
    "loadmodule": "Slotwise cannot load Redis modules",
    "sentinel": "sentinel directive while not in sentinel mode",
}


def load_config(argv: Sequence[str]) -> Config:
    """Raises ConfigError."""
    path, flags = read_arguments(argv)
    loader = NodeLoader()
    if path is not None:
        loader.config.file_path = path
        loader.apply(read_config_file(path))
    loader.apply(flags)
    return loader.finish()


class NodeLoader(Loader[Config]):
    def __init__(self) -> None:
        super().__init__(Config())
        self._has_seen_save = False

    def finish(self) -> Config:
        if self.config.cluster_enabled:
            if self.config.replicaof is not None:
                raise ConfigError("replicaof directive not allowed in cluster mode")
            self.config.databases = 1
        return super().finish()

    def read_value(self, directive: Directive[Any], line: Line) -> Any:
        value = super().read_value(directive, line)
        if directive.name == "save":  # The first line replaces the default, and later ones add to it.
            if value and self._has_seen_save:
                value = self.config.save + value
            self._has_seen_save = True
        if directive.attribute in vars(NoEffect):
            self.note_ignored(directive.name)
        return value

    def take_unknown(self, line: Line) -> None:
        if line.name in _REFUSED:
            raise line.error(_REFUSED[line.name])
        super().take_unknown(line)
