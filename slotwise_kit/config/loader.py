"""Fills a server's settings from redis-server's arguments and the files that they name."""

import os
import sys
from collections.abc import Iterable, Sequence
from typing import Any, Final, Generic, TypeVar

from slotwise_kit.config import syntax
from slotwise_kit.config.directives import ServerConfig
from slotwise_kit.config.kinds import WRONG_COUNT, Directive
from slotwise_kit.config.syntax import ConfigError, Line
from slotwise_kit.resp.words import split_words, to_bytes, to_text

C = TypeVar("C", bound=ServerConfig)

MAX_INCLUDE_DEPTH: Final = 16
MAX_INCLUDED_FILES: Final = 1000
STATEMENTS: Final = ("include", "user", "rename-command")


def read_arguments(argv: Sequence[str]) -> tuple[str | None, list[Line]]:
    """Read `[FILE] [--directive value ...]`: the file's absolute path, and the lines that override it.

    A `-` as the first or last argument also reads directives from standard input. Raises ConfigError.
    """
    arguments = list(argv)
    reads_stdin = False
    for end in (0, -1):
        if arguments and arguments[end] == "-":
            reads_stdin = True
            del arguments[end]
    path, flags = syntax.split_arguments(arguments)
    return path, syntax.parse_config(
        sys.stdin.buffer.read(), "standard input"
    ) + flags if reads_stdin else flags


class Loader(Generic[C]):
    """Applies lines in order, so a later one overrides an earlier one. Every method raises ConfigError.

    The process is left as it is: `config.dir` is absolute, and changing into it is up to the caller.
    """

    def __init__(self, config: C) -> None:
        self.config = config
        self._included_files = 0

    def apply(self, lines: Iterable[Line], depth: int = 0) -> list[Line]:
        """Returns the lines, with each `include` replaced by those that it brought in."""
        config, applied = self.config, []
        for line in lines:
            if line.name == "include" and len(line.values) == 1:
                applied += self._include(line, depth)
                continue
            applied.append(line)
            if (directive := config.by_name.get(line.name)) is not None:
                config.store(directive, self.read_value(directive, line))
            elif line.name == "user" and line.values:
                config.user_lines.append(line)
            elif line.name == "rename-command" and len(line.values) == 2:
                config.rename_lines.append(line)
            elif line.name in STATEMENTS:
                raise line.error(WRONG_COUNT)
            else:
                self.take_unknown(line)
        return applied

    def finish(self) -> C:
        """Check what depends on several directives."""
        config = self.config
        if config.aclfile and config.user_lines:
            raise config.user_lines[0].error("users go either in the config file or in the aclfile, not both")
        return config

    def read_value(self, directive: Directive[Any], line: Line) -> Any:
        words = line.values
        try:
            if directive.takes_many_words and len(words) == 1 and words[0]:
                words = tuple(map(to_text, split_words(to_bytes(words[0]))))
            return directive.parse(words, self.config.value_of(directive))
        except (ConfigError, ValueError) as error:
            raise line.error(str(error)) from None

    def take_unknown(self, line: Line) -> None:
        suggestion = syntax.nearest_name(line.name, [*self.config.by_name, *STATEMENTS])
        raise line.without_values().error(f"Bad directive or wrong number of arguments.{suggestion}")

    def note_ignored(self, name: str) -> None:
        if name not in self.config.ignored_names:
            self.config.ignored_names.append(name)

    def refuse(self, error: ConfigError) -> None:
        """For a fault after which loading could go on."""
        raise error

    def find_included(self, line: Line) -> list[str]:
        return matching_files(line, self.config.dir)

    def _include(self, line: Line, depth: int) -> list[Line]:
        import glob  # Few start-ups need it.

        pattern, applied = line.values[0], []
        if "\0" in pattern:
            raise line.error("a path must not contain a NUL byte")
        if depth >= MAX_INCLUDE_DEPTH:
            raise line.error("includes are nested too deeply; does a file include itself?")
        required = [os.path.join(self.config.dir, pattern)] if glob.escape(pattern) == pattern else []
        for path in self.find_included(line) or required:
            self._included_files += 1
            if self._included_files == MAX_INCLUDED_FILES + 1:
                self.refuse(line.error(f"more than {MAX_INCLUDED_FILES} files are included"))
            try:
                lines = syntax.read_config_file(path)
            except ConfigError as error:
                raise line.error(str(error)) from None
            applied += self.apply(lines, depth + 1)
        return applied


def matching_files(include: Line, working_folder: str) -> list[str]:
    """Redis looks in the working folder; failing that, we look beside the including file."""
    import glob

    for folder in (working_folder, os.path.dirname(include.source)):
        if matches := glob.glob(os.path.join(glob.escape(folder), include.values[0])):
            return sorted(matches)
    return []
