"""DEBUG DIGEST's fingerprint of the data, equal to that of Redis 7.2 for the same data."""

from node.persistence.value_types.digesting import as_item, in_any_order, in_order
from node.persistence.value_types.registry import type_of
from node.store.keyspace import NEVER, Database, Keyspace
from node.store.value import Stored


def keyspace_digest(keyspace: Keyspace) -> str:
    digest = 0
    for db in keyspace.databases:
        if db.key_count():
            digest = in_order(digest, [db.index.to_bytes(4, "big")])
            for key, value in db.items():
                digest = in_any_order(digest, [as_item(_with_key(in_order(0, [key]), db, key, value))])
    return f"{digest:040x}"


def value_digest(db: Database, key: bytes) -> str:
    """All zeros for a missing key. One that has expired but is still stored counts as present."""
    value = db.lookup_raw(key)
    return f"{0 if value is None else _with_key(0, db, key, value):040x}"


def _with_key(digest: int, db: Database, key: bytes, value: Stored) -> int:
    record = type_of(value)
    digest = record.digest(in_order(digest, [record.digest_code.to_bytes(4, "big")]), value)
    return digest if db.deadline(key) == NEVER else in_any_order(digest, [b"!!expire!!"])
