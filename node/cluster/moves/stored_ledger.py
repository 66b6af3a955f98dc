"""The ledger's way into snapshots, and back from them, from the AOF and from a primary's stream."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Final

from node.cluster.moves.hidden_keys import NOTICE_PREFIX, HiddenKeys, as_command
from node.cluster.moves.ledger import Entry, Step, format_entries, parse_entries
from node.cluster.moves.mover import Mover
from node.persistence.errors import CorruptDataError
from node.persistence.service import Persistence
from node.persistence.snapshot import Contents
from node.replication.manager import Replication
from slotwise_kit.resp.replies import CommandError
from slotwise_kit.resp.words import to_text

_LEDGER_FIELD: Final = b"slotwise-slot-moves"
# A dump file may be anyone's backup, so it leaves out the keys that are still arriving, and says so here.
_INCOMPLETE_FIELD: Final = b"slotwise-lacks-imports"


class StoredLedger:
    def __init__(
        self,
        persistence: Persistence,
        replication: Replication,
        mover: Mover,
        keys: HiddenKeys,
        operating: Callable[[], AbstractContextManager[object]],
    ) -> None:
        self._replication = replication
        self._mover = mover
        self._keys = keys
        self._operating = operating
        self._has_started = persistence.loaded.is_set
        self._lacks_imports = False
        writer = persistence.writer
        writer.notes[_LEDGER_FIELD] = lambda _: format_entries(mover.listing()).encode()
        writer.notes[_INCOMPLETE_FIELD] = self._is_incomplete
        writer.opening_commands = self._opening_commands
        persistence.progress.on_loaded = self._restore
        persistence.after_load.append(self._resync_if_incomplete)
        replication.feed.on_logged_notice = self._hear

    def _is_incomplete(self, contents: Contents) -> bytes:
        return b"1" if self._mover.ledger.staged and not contents.hidden_keys else b""

    def _opening_commands(self) -> list[list[bytes]]:
        listing = self._mover.ledger.listing()
        return [as_command([Entry(Step.RESET), *listing])] if listing else []

    def _restore(self, fields: dict[bytes, bytes]) -> None:
        try:
            entries = parse_entries(to_text(fields.get(_LEDGER_FIELD, b"")))
        except ValueError as error:
            raise CorruptDataError(f"the record of slot moves cannot be read: {error}") from None
        self._mover.restore(entries, is_from_primary=self._has_started())
        self._keys.refresh()
        self._lacks_imports = _INCOMPLETE_FIELD in fields
        self._resync_if_incomplete()

    def _resync_if_incomplete(self) -> None:
        """A primary aborts those imports. A replica's primary goes on with them, so it cannot resume."""
        follower = self._replication.follower
        if self._lacks_imports and follower is not None:
            self._replication.feed.history.break_off()
            follower.disconnect()

    def _hear(self, argument: bytes, is_from_primary: bool) -> bool:
        if not argument.startswith(NOTICE_PREFIX):
            return False
        try:
            entries = parse_entries(to_text(argument.removeprefix(NOTICE_PREFIX)))
        except ValueError as error:
            raise CommandError(f"ERR The record of a slot move cannot be read: {error}") from None
        for entry in entries:
            if is_from_primary:
                with self._operating():
                    self._mover.hear(entry)
            else:
                self._mover.ledger.apply(entry)
            self._keys.follow(entry)
        return True
