"""The `name:value` text of INFO and CLUSTER INFO."""

from collections.abc import Mapping

from slotwise_kit.resp.words import to_text


def parse_info(text: bytes) -> dict[str, str]:
    pairs = (line.partition(":") for line in to_text(text).split("\r\n") if not line.startswith("#"))
    return {name: value for name, colon, value in pairs if colon}


def format_info(fields: Mapping[str, object]) -> str:
    """One line for each field. A line break in a value would forge a field, so it becomes a space."""
    lines = (f"{name}:{int(value) if isinstance(value, bool) else value}" for name, value in fields.items())
    return "".join(line.replace("\r", " ").replace("\n", " ") + "\r\n" for line in lines)
