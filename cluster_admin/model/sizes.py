"""How much data slots hold, and numbers of bytes as people write them."""

from collections.abc import Iterable
from typing import NamedTuple

from cluster_admin.errors import AdminError
from slotwise_kit.config.kinds import parse_size
from slotwise_kit.config.syntax import ConfigError


class Size(NamedTuple):
    keys: int = 0
    memory_bytes: int = 0


def total_size(sizes: Iterable[Size]) -> Size:
    return Size(*map(sum, zip(*sizes, strict=True)))


def parse_rate(text: str) -> int:
    """Bytes a second, with the units of a config file."""
    try:
        rate = parse_size(text, "")
    except ConfigError:
        rate = 0
    if not 0 < rate < 2**60:
        raise AdminError(f"{text!r} is not a number of bytes above 0, such as 500kb or 20mb")
    return rate


def format_bytes(count: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if count < 1024:
            return f"{count:.0f} B" if unit == "B" else f"{count:.1f} {unit}"
        count /= 1024
    return f"{count:.1f} TiB"
