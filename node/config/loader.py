"""Builds a Config from redis-server's arguments and the files that they name."""

import os
import sys
from collections.abc import Iterable, Sequence
from typing import Final

from node.config.directives import Config
from node.config.kinds import WRONG_COUNT
from node.config.no_effect import NoEffect
from slotwise_kit.config.syntax import (
    ConfigError,
    Line,
    nearest_name,
    parse_config,
    read_config_file,
    split_arguments,
)
from slotwise_kit.resp.words import split_words, to_bytes, to_text

MAX_INCLUDE_DEPTH: Final = 16
MAX_INCLUDED_FILES: Final = 1000
_STATEMENTS: Final = ("include", "user", "rename-command")
_REFUSED: Final = {
    "loadmodule": "Slotwise cannot load Redis modules",
    "sentinel": "sentinel directive while not in sentinel mode",
}


def load_config(argv: Sequence[str]) -> Config:
    """Read `[FILE] [--directive value ...]`, without the program's name. Raises ConfigError.

    A `-` as the first or last argument also reads directives from standard input. The process is left
    as it is: `config.dir` is absolute, and changing into it is up to the caller.
    """
    arguments = list(argv)
    reads_stdin = False
    for end in (0, -1):
        if arguments and arguments[end] == "-":
            reads_stdin = True
            del arguments[end]
    path, flags = split_arguments(arguments)
    loader = Loader()
    if path is not None:
        loader.config.file_path = path
        loader.apply(read_config_file(path))
    if reads_stdin:
        loader.apply(parse_config(sys.stdin.buffer.read(), "standard input"))
    loader.apply(flags)
    return loader.finish()


class Loader:
    """Applies lines in order: a later one overrides an earlier one, except that `save` lines add up."""

    def __init__(self) -> None:
        self.config = Config()
        self._has_seen_save = False
        self._included_files = 0

    def apply(self, lines: Iterable[Line], depth: int = 0) -> None:
        for line in lines:
            if line.name in self.config.by_name:
                self._set(line)
            elif line.name == "include" and len(line.values) == 1:
                self._include(line, depth)
            elif line.name == "user" and line.values:
                self.config.user_lines.append(line)
            elif line.name == "rename-command" and len(line.values) == 2:
                self.config.rename_lines.append(line)
            else:
                raise self._refusal(line)

    def finish(self) -> Config:
        """Check what depends on several directives."""
        config = self.config
        if config.cluster_enabled:
            if config.replicaof is not None:
                raise ConfigError("replicaof directive not allowed in cluster mode")
            config.databases = 1
        if config.aclfile and config.user_lines:
            raise config.user_lines[0].error("users go either in the config file or in the aclfile, not both")
        return config

    def _set(self, line: Line) -> None:
        config = self.config
        directive = config.by_name[line.name]
        words = line.values
        try:
            if directive.takes_many_words and len(words) == 1 and words[0]:
                words = tuple(map(to_text, split_words(to_bytes(words[0]))))
            value = directive.parse(words, config.value_of(directive))
        except (ConfigError, ValueError) as error:
            raise line.error(str(error)) from None
        if directive.name == "save":
            if value and self._has_seen_save:
                value = config.save + value
            self._has_seen_save = True
        config.store(directive, value)
        if directive.attribute in vars(NoEffect) and directive.name not in config.ignored_names:
            config.ignored_names.append(directive.name)

    def _include(self, line: Line, depth: int) -> None:
        if depth >= MAX_INCLUDE_DEPTH:
            raise line.error("includes are nested too deeply; does a file include itself?")
        for path in self._included_paths(line):
            self._included_files += 1
            if self._included_files > MAX_INCLUDED_FILES:
                raise line.error(f"more than {MAX_INCLUDED_FILES} files are included")
            try:
                lines = read_config_file(path)
            except ConfigError as error:
                raise line.error(str(error)) from None
            self.apply(lines, depth + 1)

    def _included_paths(self, line: Line) -> list[str]:
        """Redis looks in the working folder; failing that, we look beside the including file."""
        import glob  # Few start-ups need it.

        pattern = line.values[0]
        if "\0" in pattern:
            raise line.error("a path must not contain a NUL byte")
        for folder in (self.config.dir, os.path.dirname(line.source)):
            if matches := glob.glob(os.path.join(glob.escape(folder), pattern)):
                return sorted(matches)
        has_wildcard = glob.escape(pattern) != pattern
        return [] if has_wildcard else [os.path.join(self.config.dir, pattern)]

    def _refusal(self, line: Line) -> ConfigError:
        if line.name in _REFUSED:
            return line.error(_REFUSED[line.name])
        if line.name in _STATEMENTS:
            return line.error(WRONG_COUNT)
        suggestion = nearest_name(line.name, [*self.config.by_name, *_STATEMENTS])
        return line.without_values().error(f"Bad directive or wrong number of arguments.{suggestion}")
