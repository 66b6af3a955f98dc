"""Counters that the request path keeps for INFO."""

from collections.abc import Callable
from typing import Final

_MAX_ERROR_CODES: Final = 128  # Scripts can make up codes without end.


class Stats:
    def __init__(self) -> None:
        self.commands = 0
        self.connections = 0
        self.rejected_connections = 0
        self.query_buffer_disconnections = 0
        self.output_buffer_disconnections = 0
        self.errors = 0
        self.errors_by_code: dict[str, int] = {}
        self.on_error: Callable[[str], None] | None = None

    def count_error(self, message: str) -> None:
        self.errors += 1
        if self.on_error is not None:
            self.on_error(message)
        code, space, _ = message[:32].partition(" ")
        code = code if space else "ERR"
        if code in self.errors_by_code or len(self.errors_by_code) < _MAX_ERROR_CODES:
            self.errors_by_code[code] = self.errors_by_code.get(code, 0) + 1

    def reset(self) -> None:
        self.commands = self.connections = self.rejected_connections = self.errors = 0
        self.query_buffer_disconnections = self.output_buffer_disconnections = 0
        self.errors_by_code = {}
