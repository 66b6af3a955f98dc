"""The trimming options that XADD and XTRIM share."""

from typing import Final

from node.commands.streams.ids import exact_id
from node.core.call import Call
from node.store.streams import DEFAULT_BLOCK_ENTRIES, StreamValue
from slotwise_kit.resp.replies import CommandError
from slotwise_kit.server.arguments import integer

_BLOCKS_PER_TRIM: Final = 100
_MAX_DEFAULT_LIMIT: Final = 1_000_000


class Trim:
    def __init__(self) -> None:
        self.is_wanted = False
        self.is_approximate = False
        self.max_length = -1
        self.min_id = 0
        self.limit = -1

    def take(self, args: list[bytes], at: int) -> int:
        """Read an option at `at`, and return the position after it: `at` itself if there is none."""
        option = args[at].upper() if at + 1 < len(args) else b""
        if option == b"LIMIT":
            self.limit = _at_least_zero(args[at + 1], "LIMIT")
            return at + 2
        if option not in (b"MAXLEN", b"MINID"):
            return at
        if self.is_wanted:
            raise CommandError(
                "ERR syntax error, MAXLEN and MINID options at the same time are not compatible"
            )
        self.is_wanted = True
        if at + 2 < len(args) and args[at + 1] in (b"~", b"="):
            at += 1
            self.is_approximate = args[at] == b"~"
        if option == b"MAXLEN":
            self.max_length = _at_least_zero(args[at + 1], "MAXLEN")
        else:
            self.min_id = exact_id(args[at + 1])
        return at + 2

    def check(self, call: Call, is_required: bool = False) -> None:
        if self.limit > 0 and not self.is_wanted:
            raise CommandError(
                "ERR syntax error, LIMIT cannot be used without specifying a trimming strategy"
            )
        if is_required and not self.is_wanted:
            raise CommandError("ERR syntax error, XTRIM must be called with a trimming strategy")
        if call.client.trusted:  # Redis replicates an exact trim with the request's LIMIT still in it.
            self.limit = 0
        elif self.limit >= 0 and not self.is_approximate:
            raise CommandError("ERR syntax error, LIMIT cannot be used without the special ~ option")

    def apply(self, call: Call, stream: StreamValue) -> int:
        limit = max(self.limit, 0)
        if self.limit < 0 and self.is_approximate:
            block_entries = call.node.config.stream_node_max_entries or DEFAULT_BLOCK_ENTRIES
            limit = min(_BLOCKS_PER_TRIM * block_entries, _MAX_DEFAULT_LIMIT)
        return stream.trim(self.max_length, self.min_id, self.is_approximate, limit)


def _at_least_zero(text: bytes, option: str) -> int:
    number = integer(text)
    if number < 0:
        raise CommandError(f"ERR The {option} argument must be >= 0.")
    return number


def exact_trim(stream: StreamValue) -> list[bytes]:
    """For the write stream. A replica's blocks may end elsewhere, so it is told the length that was left."""
    return [b"MAXLEN", b"=", b"%d" % len(stream)]
