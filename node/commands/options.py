"""Options that come in any order, described by a dict from each one's name to how many values follow it."""

from collections.abc import Iterator

from slotwise_kit.resp.replies import CommandError
from slotwise_kit.server.arguments import SYNTAX_ERROR
from slotwise_kit.server.key_specs import OW, UPDATE, Keys, found_keys


def read_options(words: list[bytes], offered: dict[bytes, int]) -> Iterator[tuple[bytes, list[bytes]]]:
    """Each option in upper case, with its values. One at a time, so that errors come in Redis's order."""
    position = 0
    while position < len(words):
        option = words[position].upper()
        end = position + 1 + offered.get(option, 0)
        if option not in offered or end > len(words):
            raise CommandError(SYNTAX_ERROR)
        yield option, words[position + 1 : end]
        position = end


def stored_key(options_at: int, offered: dict[bytes, int]) -> Keys:
    """The key after the last STORE or STOREDIST. That one is written, so it is routed and authorised."""

    def find(args: list[bytes]) -> list[int]:
        found: list[int] = []
        position = options_at
        while position + 1 < len(args):
            option = args[position].upper()
            if option in offered and option.startswith(b"STORE"):
                found = [position + 1]
            position += 1 + offered.get(option, 0)
        return found

    return found_keys(find, OW | UPDATE)
