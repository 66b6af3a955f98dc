"""The checks that every server makes before it runs a request."""

from typing import Final

from slotwise_kit.resp.words import to_text
from slotwise_kit.server.client import BaseClient
from slotwise_kit.server.command import WHILE_SUBSCRIBED, Command
from slotwise_kit.server.refusal import Reason, Refusal

_QUOTED_BYTES: Final = 128
_HTTP_WORDS: Final = (b"post", b"host:")


def is_http(args: list[bytes]) -> bool:
    """A web page can make a browser POST to a local port, with commands as the body."""
    return len(args[0]) <= 5 and args[0].lower() in _HTTP_WORDS


def unknown_command(offered: dict[bytes, Command], args: list[bytes]) -> Refusal:
    container = offered.get(args[0].lower())
    if container is not None and len(args) > 1:
        return Refusal(
            Reason.MALFORMED,
            f"ERR unknown subcommand '{_quoted(args[1])}'. Try {_quoted(args[0]).upper()} HELP.",
        )
    shown = ""
    for arg in args[1:]:
        if len(shown) >= _QUOTED_BYTES:
            break
        shown += f"'{_quoted(arg[: _QUOTED_BYTES - len(shown)])}' "
    return Refusal(
        Reason.MALFORMED, f"ERR unknown command '{_quoted(args[0])}', with args beginning with: {shown}"
    )


def subscriber_refusal(client: BaseClient, command: Command) -> Refusal | None:
    """In RESP2 a subscriber could not tell a reply from a message, so it may do little."""
    if not client.subscribed or client.out.resp3 or command.flags & WHILE_SUBSCRIBED:
        return None
    return Refusal(
        Reason.FORBIDDEN,
        f"ERR Can't execute '{command.name}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / "
        "RESET are allowed in this context",
    )


def _quoted(word: bytes) -> str:
    return to_text(word[:_QUOTED_BYTES].partition(b"\0")[0])
