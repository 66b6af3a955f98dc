"""Directives of Redis that are checked, remembered and rewritten, but change nothing here.

Each one's sentence says why. To give one an effect, move its line to `directives.py`.
"""

from typing import Final

from slotwise_kit.config.kinds import INT_MAX, Choice, Integer, Size, Switch, Text, Trait

_JEMALLOC: Final = "It tunes jemalloc; Python has its own allocator."
_THREADS: Final = "One thread serves all clients."
_FREEING: Final = "Large values are always freed in steps."
_PINNING: Final = "Pin the process with `taskset` or the service manager."
_TITLE: Final = "The process keeps its command line as its title."
_OPENSSL: Final = "Python's `ssl` module leaves it at OpenSSL's default."
_CRASH: Final = "It belongs to Redis's own crash handler."
_OBSOLETE: Final = "Redis 7.2 ignores it too."


class NoEffect:
    """Accepted, without effect"""

    activedefrag = Switch(False, _JEMALLOC)
    active_defrag_ignore_bytes = Size(100 << 20, _JEMALLOC, low=1)
    active_defrag_threshold_lower = Integer(10, _JEMALLOC, high=1000)
    active_defrag_threshold_upper = Integer(100, _JEMALLOC, high=1000)
    active_defrag_cycle_min = Integer(1, _JEMALLOC, low=1, high=99)
    active_defrag_cycle_max = Integer(25, _JEMALLOC, low=1, high=99)
    active_defrag_max_scan_fields = Integer(1000, _JEMALLOC, low=1)
    jemalloc_bg_thread = Switch(True, _JEMALLOC)
    io_threads = Integer(1, _THREADS, Trait.FIXED, low=1, high=128)
    io_threads_do_reads = Switch(False, _THREADS, Trait.FIXED)
    lazyfree_lazy_eviction = Switch(False, _FREEING)
    lazyfree_lazy_expire = Switch(False, _FREEING)
    lazyfree_lazy_user_del = Switch(False, _FREEING)
    lazyfree_lazy_user_flush = Switch(False, _FREEING)
    replica_lazy_flush = Switch(False, _FREEING, alias="slave-lazy-flush")
    server_cpulist = Text("", _PINNING, Trait.FIXED)
    bio_cpulist = Text("", _PINNING, Trait.FIXED)
    aof_rewrite_cpulist = Text("", _PINNING, Trait.FIXED)
    bgsave_cpulist = Text("", _PINNING, Trait.FIXED)
    set_proc_title = Switch(True, _TITLE, Trait.FIXED)
    proc_title_template = Text("{title} {listen-addr} {server-mode}", _TITLE)
    tls_ciphersuites = Text("", _OPENSSL)
    tls_session_caching = Switch(True, _OPENSSL)
    tls_session_cache_size = Integer(20 * 1024, _OPENSSL, high=INT_MAX)
    tls_session_cache_timeout = Integer(300, _OPENSSL, high=INT_MAX)
    crash_memcheck_enabled = Switch(True, _CRASH)
    use_exit_on_panic = Switch(False, _CRASH, Trait.HIDDEN)
    watchdog_period = Integer(0, _CRASH, Trait.HIDDEN, high=INT_MAX)
    activerehashing = Switch(True, "Tables grow one small dict at a time.")
    dynamic_hz = Switch(True, "Background work does not grow with the number of clients.")
    list_compress_depth = Integer(0, "Lists are not compressed in memory.", high=INT_MAX)
    replica_ignore_disk_write_errors = Switch(False, "A replica whose disk fails always keeps replicating.")
    sanitize_dump_payload = Choice("no", "no yes clients", "Every payload is checked in full.")
    rdb_del_sync_files = Switch(False, "A snapshot that replication writes is kept like any other.")
    loading_process_events_interval_bytes = Size(
        2 << 20, "Loading yields to clients by time, not by bytes.", Trait.HIDDEN, low=1024, high=INT_MAX
    )
    enable_module_command = Choice("no", "no yes local", "There are no modules.", Trait.FIXED)
    always_show_logo = Switch(False, "There is no logo.", Trait.FIXED)
    disable_thp = Switch(True, "Huge pages are left as the system has them.", Trait.FIXED)
    socket_mark_id = Integer(0, "Sockets are not marked.", Trait.FIXED, high=2**32 - 1)
    ignore_warnings = Text("", "The kernel checks that it silences are not made.")
    locale_collate = Text("", "Text is always compared by its bytes.")
    list_max_ziplist_entries = Text("", _OBSOLETE, Trait.FIXED | Trait.HIDDEN)
    list_max_ziplist_value = Text("", _OBSOLETE, Trait.FIXED | Trait.HIDDEN)
    lua_replicate_commands = Text("", _OBSOLETE, Trait.FIXED | Trait.HIDDEN)
