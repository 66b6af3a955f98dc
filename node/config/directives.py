"""The table of a node's directives, besides those of every server in `slotwise_kit/config/directives.py`.

To add one, add a line to its section: the file, the flags, CONFIG and the reference page
(`python -m node.config.reference`) all follow. Those without effect here are in `no_effect.py`.
"""

from node.config.no_effect import NoEffect
from node.config.special_kinds import (
    EventClasses,
    Frequency,
    OomScores,
    Percentiles,
    Primary,
    SavePoint,
    SavePoints,
    ShutdownOptions,
    check_file_name,
    check_host,
    check_hostname,
    check_node_name,
    check_one_word,
    check_version,
)
from slotwise_kit.addresses import MAX_PORT
from slotwise_kit.config.directives import ServerConfig
from slotwise_kit.config.kinds import INT_MAX, MB, Choice, Integer, Size, SizeOrPercent, Switch, Text, Trait
from slotwise_kit.version import REDIS_VERSION


class Network:
    """Network and clients"""

    bind_source_addr = Text("", "Local address for connections to other nodes.", check=check_host)
    maxmemory_clients = SizeOrPercent(0, "Buffers of all clients, past which the largest are closed.")
    tracking_table_max_keys = Integer(1_000_000, "Keys remembered for CLIENT TRACKING; 0 is no limit.")
    announce_redis_version = Text(
        REDIS_VERSION, "Version that HELLO and INFO report. It adds no commands.", check=check_version
    )


class Access:
    """Access"""

    enable_protected_configs = Choice(
        "no", "no yes local", "Who may set `dir` and `dbfilename`.", Trait.FIXED
    )
    enable_debug_command = Choice("no", "no yes local", "Who may run DEBUG.", Trait.FIXED)


class Process:
    """Process"""

    hz = Frequency(10, "Rounds of background work a second, from 1 to 500.", high=INT_MAX)
    oom_score_adj = Choice("no", "no yes relative absolute", "Whether and how to set Linux's OOM score.")
    oom_score_adj_values = OomScores((0, 200, 800), "OOM scores of a primary, a replica and a child.")
    shutdown_timeout = Integer(10, "Seconds that a shutdown waits for lagging replicas.", high=INT_MAX)
    shutdown_on_sigint = ShutdownOptions(frozenset(), "SHUTDOWN options that SIGINT stands for.")
    shutdown_on_sigterm = ShutdownOptions(frozenset(), "SHUTDOWN options that SIGTERM stands for.")


class Data:
    """Data and memory"""

    databases = Integer(16, "Number of databases. A cluster node has one.", Trait.FIXED, low=1, high=INT_MAX)
    maxmemory = Size(0, "Limit on `used_memory`; 0 is no limit.")
    maxmemory_policy = Choice(
        "noeviction",
        "volatile-lru volatile-lfu volatile-random volatile-ttl allkeys-lru allkeys-lfu allkeys-random "
        "noeviction",
        "Which keys go when the limit is reached.",
    )
    maxmemory_samples = Integer(5, "Keys compared for each eviction.", low=1, high=INT_MAX)
    maxmemory_eviction_tenacity = Integer(
        10, "How long a backlog of evictions may delay a command.", high=100
    )
    lfu_log_factor = Integer(10, "How slowly a key's use counter grows.", high=INT_MAX)
    lfu_decay_time = Integer(1, "Idle minutes that take one off that counter; 0 never.", high=INT_MAX)
    active_expire_effort = Integer(1, "How much time goes to removing expired keys.", low=1, high=10)
    lazyfree_lazy_server_del = Switch(False, "Replicate deletions by SPOP and RESTORE as UNLINK, not DEL.")
    notify_keyspace_events = EventClasses("", "Which changes to keys are published.")
    busy_reply_threshold = Integer(
        5000, "Milliseconds that a script runs before others get BUSY.", alias="lua-time-limit"
    )
    lua_memory_limit = Size(1 << 30, "Most memory for scripts, and again for functions; 0 is no limit.")
    hash_max_listpack_entries = Integer(
        512, "Most fields in a packed hash.", alias="hash-max-ziplist-entries"
    )
    hash_max_listpack_value = Size(64, "Longest item in a packed hash.", alias="hash-max-ziplist-value")
    list_max_listpack_size = Integer(
        -2,
        "Most items in a packed list; -1 to -5 mean 4 to 64 KB instead.",
        alias="list-max-ziplist-size",
        low=-INT_MAX - 1,
        high=INT_MAX,
    )
    set_max_intset_entries = Integer(512, "Most members in a packed set of integers.")
    set_max_listpack_entries = Integer(128, "Most members in any other packed set.")
    set_max_listpack_value = Integer(64, "Longest member of a packed set.")
    zset_max_listpack_entries = Integer(
        128, "Most members in a packed sorted set.", alias="zset-max-ziplist-entries"
    )
    zset_max_listpack_value = Size(
        64, "Longest member of a packed sorted set.", alias="zset-max-ziplist-value"
    )
    hll_sparse_max_bytes = Size(3000, "Largest HyperLogLog kept in the sparse form.")
    stream_node_max_bytes = Size(4096, "Bytes in one block of a stream; 0 is no limit.")
    stream_node_max_entries = Integer(100, "Entries in one block of a stream; 0 is no limit.")


class Monitoring:
    """Monitoring"""

    slowlog_log_slower_than = Integer(10000, "Microseconds that put a command in SLOWLOG; -1 never.", low=-1)
    slowlog_max_len = Integer(128, "Entries kept in SLOWLOG.")
    latency_monitor_threshold = Integer(0, "Milliseconds that make an event for LATENCY; 0 never.")
    latency_tracking = Switch(True, "Keep a histogram of each command's durations.")
    latency_tracking_info_percentiles = Percentiles((50.0, 99.0, 99.9), "What INFO latencystats shows.")


class Persistence:
    """Persistence"""

    save = SavePoints(
        (SavePoint(3600, 1), SavePoint(300, 100), SavePoint(60, 10000)),
        'Take a snapshot after so many seconds and changes; `""` never.',
    )
    dbfilename = Text("dump.rdb", "Name of the snapshot.", Trait.PROTECTED, check=check_file_name)
    stop_writes_on_bgsave_error = Switch(True, "Refuse writes while snapshots fail.")
    rdbcompression = Switch(True, "Compress long strings in snapshots.")
    rdbchecksum = Switch(True, "Write and verify a snapshot's checksum.", Trait.FIXED)
    rdb_save_incremental_fsync = Switch(True, "Sync a snapshot to disk in steps as it is written.")
    appendonly = Switch(False, "Log every write to the append-only file (AOF).", Trait.NOT_WHILE_LOADING)
    appendfsync = Choice("everysec", "everysec always no", "When the AOF is synced to disk.")
    appendfilename = Text(
        "appendonly.aof", "Stem of the AOF's file names.", Trait.FIXED, check=check_file_name
    )
    appenddirname = Text("appendonlydir", "Folder of the AOF's files.", Trait.FIXED, check=check_file_name)
    no_appendfsync_on_rewrite = Switch(False, "Skip syncing the AOF while a child is saving.")
    auto_aof_rewrite_percentage = Integer(100, "Growth that starts a rewrite; 0 never.", high=INT_MAX)
    auto_aof_rewrite_min_size = Size(64 * MB, "Smallest AOF that is rewritten unasked.")
    aof_load_truncated = Switch(True, "Trim an AOF's damaged tail at start-up rather than stop.")
    aof_use_rdb_preamble = Switch(True, "Write the AOF's base as a snapshot rather than as commands.")
    aof_timestamp_enabled = Switch(False, "Note the time in the AOF as it passes.")
    aof_rewrite_incremental_fsync = Switch(True, "Sync a rewritten AOF to disk in steps.")
    aof_disable_auto_gc = Switch(False, "Keep the files that a rewrite replaces.", Trait.HIDDEN)
    rdb_key_save_delay = Integer(0, "Microseconds to pause for each key saved.", Trait.HIDDEN, low=-INT_MAX)
    key_load_delay = Integer(0, "Microseconds to pause for each key loaded.", Trait.HIDDEN, low=-INT_MAX)


class Replication:
    """Replication"""

    replicaof = Primary(None, "The primary to copy. REPLICAOF changes it.", Trait.FIXED, alias="slaveof")
    masteruser = Text("", "User to log in to the primary as.", Trait.SECRET)
    masterauth = Text("", "Password for the primary.", Trait.SECRET)
    replica_serve_stale_data = Switch(
        True, "Answer reads while the link to the primary is down.", alias="slave-serve-stale-data"
    )
    replica_read_only = Switch(True, "Refuse clients' writes on a replica.", alias="slave-read-only")
    replica_priority = Integer(
        100, "Sentinels promote the lowest first, and 0 never.", alias="slave-priority", high=INT_MAX
    )
    replica_announced = Switch(True, "Let sentinels list this replica to clients.")
    replica_announce_ip = Text(
        "",
        "Address that the primary reports for this replica.",
        alias="slave-announce-ip",
        check=check_one_word,
    )
    replica_announce_port = Integer(
        0, "Port that the primary reports for this replica.", alias="slave-announce-port", high=MAX_PORT
    )
    replica_ignore_maxmemory = Switch(True, "Leave eviction to the primary.", alias="slave-ignore-maxmemory")
    repl_backlog_size = Size(MB, "Recent writes kept so that a replica can resume.", low=1)
    repl_backlog_ttl = Integer(3600, "Seconds without replicas before the backlog is freed; 0 never.")
    repl_timeout = Integer(60, "Silent seconds before a replication link is dropped.", low=1, high=INT_MAX)
    repl_ping_replica_period = Integer(
        10, "Seconds between pings to replicas.", alias="repl-ping-slave-period", low=1, high=INT_MAX
    )
    repl_disable_tcp_nodelay = Switch(False, "Let TCP gather small writes to replicas.")
    repl_diskless_sync = Switch(True, "Send a full sync without writing it to disk first.")
    repl_diskless_sync_delay = Integer(5, "Seconds to wait for more replicas to share a sync.", high=INT_MAX)
    repl_diskless_sync_max_replicas = Integer(0, "Waiting replicas that end that delay.", high=INT_MAX)
    repl_diskless_load = Choice(
        "disabled", "disabled on-empty-db swapdb", "Load a full sync without a file.", Trait.NOT_WHILE_LOADING
    )
    min_replicas_to_write = Integer(
        0, "Refuse writes with fewer healthy replicas.", alias="min-slaves-to-write", high=INT_MAX
    )
    min_replicas_max_lag = Integer(
        10, "Seconds of lag up to which a replica is healthy.", alias="min-slaves-max-lag", high=INT_MAX
    )
    replication_durability = Choice("async", "async sync", "Whether a reply waits for the in-sync replicas.")
    replication_durability_file = Text(
        "", "File that saves each change of that mode, and overrides it at start-up.", Trait.FIXED
    )
    replication_sync_reads = Choice(
        "linearizable", "linearizable local", "Whether a primary's reads wait for a round with them."
    )
    replication_sync_timeout = Integer(10000, "Milliseconds that a reply may wait for them.", low=1)
    replica_refuse_empty_primary = Switch(
        True, "Keep the data rather than copy an emptied, older or unrelated primary."
    )
    max_busy_time = Integer(
        60000, "Milliseconds that a long command may take before the node counts as down.", high=INT_MAX
    )
    stall_hold_timeout = Integer(
        10000, "Milliseconds that a woken primary may hold writes, to learn if it was replaced.", high=INT_MAX
    )
    repl_sync_spool_limit = Size(4096 * MB, "Disk space for the writes that arrive during a full sync.")
    propagation_error_behavior = Choice(
        "ignore", "ignore panic panic-on-replicas", "What to do when a replicated command fails."
    )


class Cluster:
    """Cluster"""

    cluster_enabled = Switch(False, "Run as a cluster node.", Trait.FIXED)
    cluster_config_file = Text(
        "nodes.conf", "File where the node keeps its view of the cluster.", Trait.FIXED
    )
    cluster_port = Integer(0, "Port of the bus; 0 is the client port plus 10000.", Trait.FIXED, high=MAX_PORT)
    tls_cluster = Switch(False, "Run the cluster bus over TLS.")
    cluster_node_timeout = Integer(15000, "Silent milliseconds before a node is suspected.")
    cluster_ping_interval = Integer(0, "Milliseconds between pings; 0 is half the timeout.", Trait.HIDDEN)
    cluster_require_full_coverage = Switch(True, "Refuse all keys while any slot is unserved.")
    cluster_allow_reads_when_down = Switch(False, "Serve reads while the cluster is down.")
    cluster_allow_pubsubshard_when_down = Switch(True, "Serve shard channels while the cluster is down.")
    cluster_allow_stale_promotion = Switch(
        False, "Stand for election without having synced with the failed primary, as in Redis."
    )
    cluster_replica_no_failover = Switch(
        False, "Never stand for election unasked.", alias="cluster-slave-no-failover"
    )
    cluster_replica_validity_factor = Integer(
        10,
        "Node timeouts without its primary after which a replica is too stale to stand; 0 never.",
        alias="cluster-slave-validity-factor",
        high=INT_MAX,
    )
    cluster_allow_replica_migration = Switch(True, "Let a spare replica move to a primary that has none.")
    cluster_migration_barrier = Integer(1, "Replicas that a primary keeps when one moves.", high=INT_MAX)
    cluster_manual_failover_timeout = Integer(
        5000,
        "Milliseconds that a manual failover, or the pause that ends a slot move, may take.",
        low=1,
        high=INT_MAX,
    )
    cluster_slot_stats_enabled = Switch(
        False, "Count each slot's CPU time and traffic for CLUSTER SLOT-STATS."
    )
    cluster_slot_migration_log_max_len = Integer(1000, "Ended slot moves that are remembered.", high=INT_MAX)
    slot_migration_max_failover_repl_bytes = Integer(
        0, "Bytes of writes that a slot move may be behind when it pauses; -1 is any.", low=-1
    )
    cluster_link_sendbuf_limit = Size(0, "Unsent bytes that close a bus link; 0 is no limit.")
    cluster_announce_ip = Text("", "Address that others should use for this node.", check=check_one_word)
    cluster_announce_port = Integer(0, "Client port that others should use.", high=MAX_PORT)
    cluster_announce_tls_port = Integer(0, "TLS port that others should use.", high=MAX_PORT)
    cluster_announce_bus_port = Integer(0, "Bus port that others should use.", high=MAX_PORT)
    cluster_announce_hostname = Text("", "Host name to publish for this node.", check=check_hostname)
    cluster_announce_human_nodename = Text("", "A name for this node in logs.", check=check_node_name)
    cluster_preferred_endpoint_type = Choice(
        "ip", "ip hostname unknown-endpoint", "How redirections name a node."
    )


class Config(
    ServerConfig, Network, Access, Process, Data, Monitoring, Persistence, Replication, Cluster, NoEffect
):
    """A node's settings."""
