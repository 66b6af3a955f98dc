"""What INFO says about persistence."""

from time import monotonic

from node.persistence.children import Child
from node.persistence.service import Persistence


def add_persistence_info(persistence: Persistence) -> None:
    children = persistence.children
    persistence.node.add_info("persistence", lambda: _section(persistence))
    persistence.node.add_info(
        "stats", lambda: {"latest_fork_usec": children.latest_fork_us, "total_forks": children.fork_count}
    )


def _section(persistence: Persistence) -> dict[str, object]:
    state = persistence.node.state
    return {
        "loading": state.loading and not state.async_loading,
        "async_loading": state.async_loading,
        **_child_fields(persistence.children.current),
        **_snapshot_fields(persistence),
        **_aof_fields(persistence),
        **(persistence.progress.info() if state.loading else {}),
    }


def _child_fields(child: Child | None) -> dict[str, object]:
    done, total, copied_bytes = (
        (child.keys_done, child.keys_total, child.copied_bytes) if child else (0, 0, 0)
    )
    return {
        "current_cow_peak": copied_bytes,  # A child frees next to nothing, so its size only grows.
        "current_cow_size": copied_bytes,
        "current_cow_size_age": int(monotonic() - child.reported_s) if child else 0,
        "current_fork_perc": f"{100 * done / max(total, 1):.2f}",
        "current_save_keys_processed": done,
        "current_save_keys_total": total,
    }


def _snapshot_fields(persistence: Persistence) -> dict[str, object]:
    saver = persistence.saver
    attempts = saver.attempts
    return {
        "rdb_changes_since_last_save": saver.unsaved_changes,
        "rdb_bgsave_in_progress": persistence.is_saving,
        "rdb_last_save_time": saver.last_save_s,
        "rdb_last_bgsave_status": attempts.status,
        "rdb_last_bgsave_time_sec": attempts.last_duration_s,
        "rdb_current_bgsave_time_sec": attempts.running_for_s,
        "rdb_saves": attempts.count,
        "rdb_last_cow_size": attempts.last_copied_bytes,
        "rdb_last_load_keys_expired": persistence.progress.keys_expired,
        "rdb_last_load_keys_loaded": persistence.progress.keys_loaded,
    }


def _aof_fields(persistence: Persistence) -> dict[str, object]:
    aof = persistence.aof
    attempts = aof.attempts
    waiting = aof.scheduled or (aof.needs_base and attempts.child is None)
    fields: dict[str, object] = {
        "aof_enabled": aof.enabled,
        "aof_rewrite_in_progress": attempts.child is not None,
        "aof_rewrite_scheduled": waiting,
        "aof_last_rewrite_time_sec": attempts.last_duration_s,
        "aof_current_rewrite_time_sec": attempts.running_for_s,
        "aof_last_bgrewrite_status": attempts.status,
        "aof_rewrites": attempts.count,
        "aof_rewrites_consecutive_failures": attempts.failures_in_a_row,
        "aof_last_write_status": "err" if aof.error else "ok",
        "aof_last_cow_size": attempts.last_copied_bytes,
    }
    if aof.enabled:
        fields |= {
            "aof_current_size": aof.size_bytes,
            "aof_base_size": aof.size_after_rewrite,
            "aof_pending_rewrite": waiting,
            "aof_buffer_length": 0 if aof.feed.appender is None else len(aof.feed.appender.unwritten),
            "aof_pending_bio_fsync": aof.feed.syncing,
            "aof_delayed_fsync": aof.feed.delayed_syncs,
        }
    return fields
