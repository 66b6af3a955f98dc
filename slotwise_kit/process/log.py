"""The process's log, in Redis's line format so that existing tools can read it."""

import logging
import re
import sys
import time
from typing import Final

VERBOSE: Final = 15
LEVELS: Final = {
    "debug": logging.DEBUG,
    "verbose": VERBOSE,
    "notice": logging.INFO,
    "warning": logging.WARNING,
    "nothing": logging.CRITICAL + 1,
}

_MARKS: Final = {logging.DEBUG: ".", VERBOSE: "-", logging.INFO: "*"}
_NOT_TEXT: Final = "[\x00-\x1f\x7f-\x9f\u2028\u2029\udc80-\udcff]"

log: Final = logging.getLogger("slotwise")


class _LineFormat(logging.Formatter):
    role = "M"

    def format(self, record: logging.LogRecord) -> str:
        stamp = time.strftime("%d %b %Y %H:%M:%S", time.localtime(record.created))
        mark = _MARKS.get(record.levelno, "#")
        line = f"{record.process}:{self.role} {stamp}.{int(record.msecs):03d} {mark} "
        line += printable(record.getMessage())
        if record.exc_info:
            line += "".join(
                f"\n    {printable(row)}" for row in self.formatException(record.exc_info).split("\n")
            )
        return line


class _Output(logging.Handler):
    """Opens the file for each line, so that it can be rotated and a forked child can share it."""

    path = ""

    def emit(self, record: logging.LogRecord) -> None:
        line = self.format(record) + "\n"
        try:
            if self.path:
                with open(self.path, "a", encoding="utf-8") as file:
                    file.write(line)
            else:
                sys.stdout.write(line)
                sys.stdout.flush()
        except (OSError, ValueError):
            pass  # A full disk or a closed pipe must not stop the server.


_format: Final = _LineFormat()
_output: Final = _Output()
_output.setFormatter(_format)


def configure_log(level: str, path: str = "") -> None:
    """Log to a file, or to standard output if `path` is empty. Raises OSError if it cannot be written."""
    if path:
        open(path, "a").close()
    _output.path = path
    log.setLevel(LEVELS[level])
    log.propagate = False
    log.addHandler(_output)


def logs_to_file() -> bool:
    return bool(_output.path)


def set_log_role(letter: str) -> None:
    """M for a primary, S for a replica, X for a sentinel, C for a forked child."""
    _format.role = letter


def printable(text: str) -> str:
    """Escape control characters, so that a user's bytes can neither forge a line nor drive a terminal."""
    if text.isprintable():
        return text
    return re.sub(_NOT_TEXT, lambda match: f"\\x{ord(match[0]) & 0xFF:02x}", text)


def describe(error: Exception) -> str:
    """An error's text without its number."""
    return getattr(error, "strerror", None) or str(error) or type(error).__name__
