"""Which errors in the primary's stream mean that a replica has diverged. Redis has no counterpart."""

from typing import Final

from node.core.client import Client
from slotwise_kit.resp.numbers import parse_int
from slotwise_kit.resp.requests import RequestParser
from slotwise_kit.resp.words import to_text
from slotwise_kit.server.command import SELECTS_DATABASE

# These change no data. The rest of CLUSTER may: Valkey's FLUSHSLOT deletes keys.
_BOOKKEEPING: Final = ("ping", "replconf", "publish", "spublish", "cluster|setslot", "cluster|syncslots")
_NAME_BYTES: Final = 64


class StreamFaults:
    """Collects the errors of the primary's commands, also those inside a transaction or script."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self.errors: list[tuple[str, str]] = []  # The last command that began to run, and the message.

    def note(self, message: str) -> None:
        """Hears of every error, and other clients are answered during a slow script."""
        client = self._client
        if client.host.current_client is client:
            self.errors.append((client.call.command.name, message))

    def judge(self, request: bytes) -> str:
        """Why this request's errors mean that the data has diverged, or "" if they do not."""
        errors, self.errors = self.errors, []
        request_name = _name_of(request)
        for running, message in errors:
            name = running if request_name == "exec" else request_name
            if name not in _BOOKKEEPING:
                # Errors quote arguments, which may be secret.
                return _describe(name, message.partition("'")[0].strip())
        if self._client.transaction is not None:
            self._client.transaction.failed = False  # The writes beside it must still be applied.
        return ""

    def check_queued(self) -> str:
        """Judge the command just queued. EXEC would go on after a failed SELECT, in the wrong database."""
        transaction = self._client.transaction
        if transaction is None or not transaction.queued:
            return ""
        command, args = transaction.queued[-1]
        if not command.flags & SELECTS_DATABASE:
            return ""
        index = parse_int(args[1])
        if index is not None and 0 <= index < self._client.config.databases:
            return ""
        return _describe("select", "ERR DB index is out of range")


def _name_of(request: bytes) -> str:
    parser = RequestParser()
    parser.max_bulk_bytes = len(request)
    parser.feed(request)
    words = [to_text(word[:_NAME_BYTES]).lower() for word in (parser.next() or [b""])[:2]]
    return "|".join(words) if words[0] == "cluster" else words[0]


def _describe(name: str, message: str) -> str:
    return f"'{name}' failed with {message}"
