"""Recognising a primary that restarted empty, before its replicas copy that. Redis has no counterpart."""

from collections.abc import Mapping


def has_lost_its_data(info: Mapping[str, str], last_run_id: str, replication_id: str) -> bool:
    """`info` is the primary's. `last_run_id` names the process that this replica's data came from."""
    if not last_run_id or info.get("run_id", last_run_id) == last_run_id:
        return False  # Whatever that same process did, such as FLUSHALL, was asked of it.
    if replication_id in (info.get("master_replid"), info.get("master_replid2")):
        return False
    if info.get("insync_vouched") == "1":
        return False  # The in-sync set knows what this can only guess: the data is meant to be empty.
    return info.get("role") == "master" and _started_empty(info)


def _started_empty(info: Mapping[str, str]) -> bool:
    if "started_empty" in info:
        return info["started_empty"] == "1"
    # Redis and Valkey count the keys that came from an RDB, but not those that came from an AOF.
    has_keys = any(name.startswith("db") and name[2:].isdigit() for name in info)
    return info.get("rdb_last_load_keys_loaded") == "0" and not (info.get("aof_enabled") == "1" and has_keys)
