"""What an operator can set: for the sentinel, for one monitored primary, and the periods."""

from dataclasses import dataclass, field


@dataclass
class Timing:
    """The periods that SENTINEL DEBUG lists, in its order."""

    info_period_ms: int = 10_000
    ping_period_ms: int = 1000
    ask_period_ms: int = 1000
    publish_period_ms: int = 2000
    default_down_after_ms: int = 30_000
    default_failover_timeout_ms: int = 180_000
    tilt_trigger_ms: int = 2000
    tilt_period_ms: int = 30_000
    slave_reconf_timeout_ms: int = 10_000
    min_link_reconnect_period_ms: int = 15_000
    election_timeout_ms: int = 10_000
    script_max_runtime_ms: int = 60_000
    script_retry_delay_ms: int = 30_000


@dataclass
class Settings:
    """Settings of the sentinel as a whole."""

    port: int = 26379
    announce_ip: str = ""
    announce_port: int = 0
    resolve_hostnames: bool = False
    announce_hostnames: bool = False
    deny_scripts_reconfig: bool = True
    sentinel_user: str = ""
    sentinel_pass: str = ""
    # Sentinels share one `requirepass` unless `sentinel-pass` says otherwise.
    requirepass: str = ""
    # Some clients are outside the members' network, and need their published addresses.
    serves_outsiders: bool = False


@dataclass
class GroupSettings:
    """Settings of one monitored primary."""

    quorum: int
    down_after_ms: int
    failover_timeout_ms: int
    parallel_syncs: int = 1
    reboot_down_after_ms: int = 0
    allow_stale_promotion: bool = False
    auth_user: str = ""
    auth_pass: str = ""
    notification_script: str = ""
    client_reconfig_script: str = ""
    # From a command's usual name, in upper case, to the name that the nodes know it by.
    renamed_commands: dict[str, str] = field(default_factory=dict)
