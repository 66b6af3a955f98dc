"""Holds the value of each directive, and changes several at once or not at all."""

import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from slotwise_kit.config.kinds import Directive, Trait
from slotwise_kit.config.syntax import ConfigError, Line

Watcher = Callable[[], None]


class ChangeError(ConfigError):
    """A change was refused; `name` is the directive to blame."""

    def __init__(self, name: str, problem: str) -> None:
        super().__init__(problem)
        self.name = name


def directives_of(section: type) -> Iterator[Directive[Any]]:
    """The directives that one section of the table declares, in order."""
    return (value for value in vars(section).values() if isinstance(value, Directive))


class Settings:
    """The behaviour of a program's settings, whose other base classes are the sections of its table."""

    def __init__(self) -> None:
        self.file_path = ""
        """Absolute path of the config file, or "" without one."""
        self.start_folder = os.getcwd()
        self.user_lines: list[Line] = []
        self.rename_lines: list[Line] = []
        self.ignored_names: list[str] = []
        """Directives without effect that the file or the flags named."""
        self.warnings: list[str] = []
        """About the file and the flags, for the log once it is open."""
        self.directives = [row for section in type(self).__mro__ for row in directives_of(section)]
        self.by_name: dict[str, Directive[Any]] = {}
        """Directives by their names and by their old spellings."""
        self._watchers: dict[str, list[Watcher]] = {}
        self._final_watchers: set[Watcher] = set()
        for directive in self.directives:
            self.store(directive, directive.default)
            self.by_name[directive.name] = directive
            if directive.alias:
                self.by_name[directive.alias] = directive
        self.store(self.by_name["dir"], self.start_folder)

    def value_of(self, directive: Directive[Any]) -> Any:
        return getattr(self, directive.attribute)

    def store(self, directive: Directive[Any], value: object) -> None:
        setattr(self, directive.attribute, value)

    def shown(self, name: str) -> str:
        """A directive's value as CONFIG GET gives it."""
        directive = self.by_name[name]
        return directive.show(self.value_of(directive))

    def watch(self, name: str, watcher: Watcher, *, is_final: bool = False) -> None:
        """Run `watcher()` after CONFIG SET changes the directive.

        If it raises ConfigError, the old values return and the watchers run again to undo their work.
        One that watches several directives runs once for a command that changes them together.
        One whose work cannot be undone `is_final`: it runs after the others, and must not fail.
        """
        if is_final:
            self._final_watchers.add(watcher)
        self._watchers.setdefault(self.by_name[name].name, []).append(watcher)

    def follow(self, apply: Watcher, *names: str) -> None:
        """Call `apply` now, and whenever one of the directives changes."""
        for name in names:
            self.watch(name, apply)
        apply()

    def change(self, changes: Sequence[tuple[str, str]]) -> None:
        """Apply pairs of a known name and a value's text: all of them, or none and raise ChangeError."""
        parsed = [(name, self.by_name[name], self._parse(name, text)) for name, text in changes]
        previous = [(directive, self.value_of(directive)) for _, directive, _ in parsed]
        due: dict[Watcher, str] = {}
        for name, directive, value in parsed:
            if value != self.value_of(directive) or Trait.RELOADS in directive.traits:
                for watcher in self._watchers.get(directive.name, ()):
                    due.setdefault(watcher, name)
            self.store(directive, value)
        started: list[Watcher] = []
        try:
            for watcher in sorted(due, key=lambda each: each in self._final_watchers):
                started.append(watcher)
                watcher()
        except ConfigError as error:
            self._roll_back(previous, started)
            raise ChangeError(due[started[-1]], str(error)) from error
        except Exception:
            self._roll_back(previous, started)
            raise

    def _parse(self, name: str, text: str) -> object:
        directive = self.by_name[name]
        words = (text.split() or [""]) if directive.takes_many_words else [text]
        try:
            return directive.parse(words, self.value_of(directive))
        except ConfigError as error:
            raise ChangeError(name, str(error)) from None

    def _roll_back(self, previous: list[tuple[Directive[Any], Any]], watchers: list[Watcher]) -> None:
        for directive, value in previous:
            self.store(directive, value)
        for watcher in watchers:
            try:
                watcher()
            except ConfigError:
                pass  # The first failure is the one to report, and the other watchers must still run.
