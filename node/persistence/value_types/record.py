"""What a node must know about a value type, beyond the commands that work on it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Final, Generic, TypeVar

from node.persistence.rdb.reader import Reader
from node.persistence.rdb.writer import Writer
from node.store.value import Stored

V = TypeVar("V", bound=Stored)
Words = list[bytes | str | int]

_ITEMS_PER_COMMAND: Final = 128  # Even, so that no pair is split.
_BYTES_PER_COMMAND: Final = 256 * 1024  # Items that add up to more go two at a time.


@dataclass(frozen=True, kw_only=True)
class ValueType(Generic[V]):
    name: str  # As TYPE gives it.
    classes: tuple[type[V], ...]
    event_class: int  # For the events of `put` and `changed`.
    rdb_codes: tuple[int, ...]  # `write` makes the first of these forms, and `read` takes any.
    write: Callable[[Writer, V], None]
    # Gives None wherever a long load may pause, and at last the value. Raises CorruptDataError.
    read: Callable[[Reader, int], Iterable[V | None]]
    as_commands: Callable[[bytes, V], Iterable[Words]]  # Those that rebuild a key, for a rewritten AOF.
    digest_code: int  # Redis's number for the type in memory.
    digest: Callable[[int, V], int]  # Adds the contents to a running digest.


def in_batches(command: str, key: bytes, items: Iterator[bytes]) -> Iterator[Words]:
    while batch := list(islice(items, _ITEMS_PER_COMMAND)):
        is_large = sum(map(len, batch)) > _BYTES_PER_COMMAND
        for part in (batch[start : start + 2] for start in range(0, len(batch), 2)) if is_large else [batch]:
            yield [command, key, *part]
