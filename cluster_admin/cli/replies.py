"""Showing a server's reply to a person, or putting it in JSON."""

from typing import Any

from slotwise_kit.net.link import ReplyError
from slotwise_kit.resp.words import quote, to_text


def format_reply(reply: Any) -> str:
    """Text is shown as it is. Binary data, and any string inside a list, is quoted."""
    if isinstance(reply, bytes):
        text = to_text(reply).replace("\r\n", "\n").rstrip("\n")
        if text and text.replace("\n", "").isprintable():
            return text
    return "\n".join(_lines(reply))


def reply_document(reply: Any) -> object:
    if isinstance(reply, list):
        return [reply_document(item) for item in reply]
    if isinstance(reply, ReplyError):
        return {"error": str(reply)}
    return reply.decode(errors="backslashreplace") if isinstance(reply, bytes) else reply


def _lines(reply: Any) -> list[str]:
    if isinstance(reply, dict):
        reply = [item for pair in reply.items() for item in pair]
    if isinstance(reply, list):
        return _numbered(reply) or ["(empty array)"]
    if isinstance(reply, bytes):
        return [quote(reply).decode()]
    if isinstance(reply, ReplyError):
        return [f"(error) {reply}"]
    if isinstance(reply, int):
        return [f"(integer) {int(reply)}"]
    return ["(nil)" if reply is None else str(reply)]


def _numbered(items: list[Any]) -> list[str]:
    width = len(f"{len(items)}) ")
    return [
        ("" if row else f"{number}) ").rjust(width) + line
        for number, item in enumerate(items, start=1)
        for row, line in enumerate(_lines(item))
    ]
