"""Everything that reaches the operator: lines, tables and progress bars, or one JSON document."""

import json
import re
import sys
import time
from collections.abc import Iterable, Mapping, Sequence

import rich.progress
from rich.console import Console
from rich.table import Table
from rich.text import Text

from cluster_admin.execute.progress import Progress

# Text from servers must not be able to drive the terminal. Surrogates are bytes that were not UTF-8.
_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")
PIPE_WIDTH = 200
PROGRESS_LINE_S = 5.0  # Off a terminal.


def plain(text: object, style: str = "") -> Text:
    return Text(_UNPRINTABLE.sub(lambda match: f"\\x{ord(match[0]) & 0xFF:02x}", str(text)), style)


def table(columns: Sequence[str], rows: Iterable[Sequence[object]], numeric: Sequence[str] = ()) -> Table:
    result = Table(box=None, header_style="bold", pad_edge=False)
    for column in columns:
        result.add_column(column, justify="right" if column in numeric else "left", overflow="fold")
    for row in rows:
        result.add_row(*(cell if isinstance(cell, Text) else plain(cell) for cell in row))
    return result


class Output(Progress):
    """With `as_json`, standard output gets only the document, and the rest goes to standard error."""

    def __init__(self, as_json: bool = False) -> None:
        self.as_json = as_json
        self.console = _console(stderr=as_json)
        self._errors = _console(stderr=True)
        self.saved_copies: list[dict[str, object]] = []  # In the document, also that of a failure.
        self.warnings: list[str] = []
        self._moved: list[dict[str, object]] = []  # In the document too.
        self._said_s = time.monotonic()
        self._bar: rich.progress.Progress | None = None

    def say(self, text: object, style: str = "") -> None:
        self.end_bar()
        self._said_s = time.monotonic()
        self.console.print(plain(text, style), soft_wrap=True)

    def warn(self, text: object) -> None:
        self.end_bar()
        self.warnings.append(str(text))
        self._errors.print(plain(f"warning: {text}", "yellow"), soft_wrap=True)

    def fail(self, text: object) -> None:
        self.end_bar()
        self._errors.print(plain(f"error: {text}", "red"), soft_wrap=True)
        self.document({"ok": False, "error": str(text)})

    def document(self, content: Mapping[str, object]) -> None:
        self.end_bar()
        if self.as_json:
            lists = {"saved_copies": self.saved_copies, "moved": self._moved}
            extras = {name: items for name, items in lists.items() if items}
            print(json.dumps({**content, **extras}, indent=2), flush=True)

    def begin(self, text: str) -> None:
        self.say(text)

    def moved(self, summary: str, record: dict[str, object]) -> None:
        self._moved.append(record)
        self.say(f"  {summary}")

    def advance(self, done: int, total: int | None, detail: str = "") -> None:
        if not self.console.is_terminal:
            if detail and time.monotonic() - self._said_s >= PROGRESS_LINE_S:
                self.say(f"  {detail}")
            return
        if self._bar is None:
            columns = (
                rich.progress.BarColumn(),
                rich.progress.TextColumn("{task.description}")
                if detail
                else rich.progress.MofNCompleteColumn(),
                rich.progress.TimeRemainingColumn(),
            )
            self._bar = rich.progress.Progress(*columns, console=self.console, transient=True)
            self._bar.add_task("", total=total)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=done, total=total, description=detail)

    def end_bar(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None


def _console(stderr: bool) -> Console:
    is_terminal = (sys.stderr if stderr else sys.stdout).isatty()
    return Console(
        stderr=stderr, markup=False, highlight=False, emoji=False, width=None if is_terminal else PIPE_WIDTH
    )
