"""Flags, and tips for cluster clients, that commands of several families share."""

from typing import Final

from node.core.command import ADMIN, LOADING, NO_SCRIPT, PROTECTED, STALE

ANY_STATE: Final = LOADING | STALE
UNSCRIPTED: Final = NO_SCRIPT | ANY_STATE
OPERATOR: Final = ADMIN | UNSCRIPTED
DEBUGGING: Final = OPERATOR | PROTECTED

VARIES: Final = "nondeterministic_output"
UNORDERED: Final = "nondeterministic_output_order"
ON_ALL_NODES: Final = "request_policy:all_nodes response_policy:all_succeeded"
ON_ALL_SHARDS: Final = "request_policy:all_shards response_policy:all_succeeded"
FROM_EACH_SHARD: Final = f"{VARIES} request_policy:all_shards response_policy:special"
FROM_EACH_NODE: Final = f"{VARIES} request_policy:all_nodes response_policy:special"
