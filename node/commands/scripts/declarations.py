"""What the declarations and options of EVAL's and FCALL's families have in common."""

from typing import Final

from slotwise_kit.server.command import (
    MAY_REPLICATE,
    NO_MANDATORY_KEYS,
    NO_SCRIPT,
    READ_ONLY,
    RUNS_SCRIPT,
    SKIP_MONITOR,
    STALE,
)
from slotwise_kit.server.key_specs import ACCESS, RO, RW, UPDATE, counted_keys

_RUNS_LUA: Final = RUNS_SCRIPT | NO_SCRIPT | STALE | SKIP_MONITOR | NO_MANDATORY_KEYS
MAY_WRITE: Final = _RUNS_LUA | MAY_REPLICATE
READS: Final = _RUNS_LUA | READ_ONLY

WRITTEN_KEYS: Final = counted_keys(2, RW | ACCESS | UPDATE)
READ_KEYS: Final = counted_keys(2, RO | ACCESS)

ON_ANY_SHARD: Final = "request_policy:all_shards response_policy:one_succeeded"


def is_flush_mode(options: list[bytes]) -> bool:
    """SYNC and ASYNC are accepted and mean the same: there is too little to free for it to matter."""
    return [option.upper() for option in options] in ([], [b"SYNC"], [b"ASYNC"])
