"""Where the state lives: in the config file, or in the data folder if that file cannot be replaced."""

import os
import stat
from collections.abc import Sequence

from sentinel.config import merging, notes
from sentinel.config.merging import key_of
from sentinel.config.options import OptionsLoader
from sentinel.core.effects import Words
from slotwise_kit.config import syntax
from slotwise_kit.config.syntax import SIGNATURE, ConfigError, Line, format_line
from slotwise_kit.process.files import replace_file
from slotwise_kit.process.log import describe


class Store:
    """Reads the configuration, and saves the state. Raises ConfigError from everything but `save`."""

    def __init__(self, config_path: str, arguments: Sequence[Line]) -> None:
        self.config_path = config_path
        self.path = config_path
        loader = OptionsLoader()
        configured, arguments = loader.apply(syntax.read_config_file(config_path)), loader.apply(arguments)
        self._marks = merging.marks_for(configured)
        located = loader.finish()
        self._state_path = os.path.join(located.dir, f"sentinel-{located.peer_port}.state")
        saved_in = config_path
        if os.path.exists(self._state_path):
            saved_in = self._state_path
            _check_owner(self._state_path)
            configured = merging.merged(configured, syntax.read_config_file(self._state_path))
        self.lines = merging.prefer_saved([*configured, *arguments], (config_path, self._state_path))
        # Read again, since the saved state has a log level and users of its own.
        loader = OptionsLoader()
        loader.apply(self.lines)
        self.options = loader.finish()
        self.options.warnings = located.warnings
        self.notes = notes.read(saved_in)

    def open(self, state: Sequence[Words]) -> str:
        """Save to the config file or, failing that, to the state file. Returns any reason for the latter."""
        try:
            # Root could write it all the same, but the missing permission says what the owner wants.
            if not os.stat(self.config_path).st_mode & (stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH):
                raise PermissionError("it is read-only")
            self.save(state)
        except OSError as error:
            reason = f"{self.config_path} cannot be replaced ({describe(error)})"
        else:
            if os.path.exists(self._state_path):
                os.unlink(self._state_path)
            return ""
        self.path = self._state_path
        try:
            self.save(state)
        except OSError as error:
            raise ConfigError(
                f"A sentinel must save its state, but {reason} and {self._state_path} cannot be written "
                f"({describe(error)}). Make one of them writable, or set 'dir' to a writable folder."
            ) from None
        return reason

    def save(self, state: Sequence[Words]) -> None:
        """Raises OSError, leaving the old file whole."""
        comments = [notes.as_comment(words) for words in state if words[0] == notes.NOTE]
        state = [words for words in state if words[0] != notes.NOTE]
        if self.path == self.config_path:
            texts = self._rewritten(state)
        else:
            texts = [b"# The state of a sentinel whose config file is read-only. Do not edit."]
            texts += [format_line(words).encode() for words in (*state, *self._marks)]
        replace_file(self.path, b"".join(text + b"\n" for text in texts + comments))

    def _rewritten(self, state: Sequence[Words]) -> list[bytes]:
        """The config file with its comments and order kept, and each line of state brought up to date."""
        unwritten = {key_of(words): words for words in state}
        texts = []
        for text, line in self._current_lines():
            if notes.is_comment(text):
                continue
            if line is None or (key := key_of(line.words)) is None:
                texts.append(text)
            elif (words := unwritten.pop(key, None)) is not None:
                texts.append(text if words == line.words else format_line(words).encode())
        if unwritten and SIGNATURE not in texts:
            texts.append(SIGNATURE)
        return texts + [format_line(words).encode() for words in unwritten.values()]

    def _current_lines(self) -> list[tuple[bytes, Line | None]]:
        path = self.config_path
        try:
            texts = syntax.text_lines(syntax.read_file_bytes(path), path) if os.path.exists(path) else []
            return [(text, syntax.parse_line(text, path, number)) for number, text in enumerate(texts, 1)]
        except ConfigError as error:
            raise OSError(str(error)) from None


def _check_owner(path: str) -> None:
    """State can name a script to run, and Redis's sample file sets `dir /tmp`, where anyone can write."""
    is_shared = os.stat(os.path.dirname(path)).st_mode & stat.S_ISVTX
    if is_shared and os.lstat(path).st_uid != os.geteuid():
        raise ConfigError(f"{path} is in a shared folder and belongs to another user, so it is not trusted")
