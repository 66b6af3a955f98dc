"""WATCH: which clients must hear that a key has changed."""

from typing import Protocol


class Watched(Protocol):
    """What this module needs of a `Database`."""

    watches: dict[bytes, set["Watch"]]

    def is_expired(self, key: bytes) -> bool: ...
    def is_live(self, key: bytes) -> bool: ...
    def lookup_raw(self, key: bytes) -> object: ...


class Watch:
    """The keys that one client WATCHes, each with whether it had already expired then."""

    def __init__(self) -> None:
        self.keys: dict[tuple[Watched, bytes], bool] = {}
        self.spoiled = False

    def add(self, db: Watched, key: bytes) -> None:
        if (db, key) not in self.keys:
            self.keys[db, key] = db.is_expired(key)
            db.watches.setdefault(key, set()).add(self)

    def clear(self) -> None:
        for db, key in self.keys:
            db.watches[key].remove(self)
            if not db.watches[key]:
                del db.watches[key]
        self.keys.clear()
        self.spoiled = False

    def is_spoiled(self) -> bool:
        """Whether a watched key has changed. Expiring counts, even if no one has removed the key yet."""
        return self.spoiled or any(
            not was_expired and db.is_expired(key) for (db, key), was_expired in self.keys.items()
        )


def spoil_watches(db: Watched, key: bytes, gone: bool) -> None:
    """A key that someone watches has changed."""
    for watch in db.watches[key]:
        if gone and watch.keys[db, key]:
            watch.keys[db, key] = False  # It had expired before the WATCH, so its removal is no change.
        else:
            watch.spoiled = True


def review_watches(db: Watched, previous: Watched) -> None:
    """All of a database's data has been replaced. `previous` holds the old."""
    for key in db.watches:
        if db.is_live(key):
            spoil_watches(db, key, False)
            continue
        if previous.lookup_raw(key) is not None:
            spoil_watches(db, key, True)
        for watch in db.watches[key]:
            watch.keys[db, key] = db.is_expired(key)
