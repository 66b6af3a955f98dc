"""Parsing INFO and CLUSTER NODES. Redis: the first half of `sentinelRefreshInstanceInfo` in sentinel.c."""

from dataclasses import dataclass, field
from typing import Final, NamedTuple

from sentinel.core.address import parse_address, parse_count, parse_endpoint
from slotwise_kit.addresses import Address
from slotwise_kit.cluster.node_lines import parse_node_lines
from slotwise_kit.failover.origin import Origin, read_origin
from slotwise_kit.resp import info
from slotwise_kit.resp.words import to_bytes

DEFAULT_PRIORITY: Final = 100


@dataclass(slots=True)
class Report:
    """The facts of one INFO reply. The defaults describe a node that has not answered yet."""

    text: str = ""
    fields: dict[str, str] = field(default_factory=dict)
    run_id: str = ""
    is_primary: bool = False
    is_replica: bool = False
    in_cluster: bool = False
    is_loading: bool = False
    has_keys: bool = False
    cannot_write_to_disk: bool = False
    history_id: str = ""
    origin: Origin = field(default_factory=Origin)
    offset: int = 0
    replicas: list[Address] = field(default_factory=list)
    # The rest is for replicas.
    follows: Address | None = None
    link_is_up: bool = False
    link_down_ms: int = 0
    has_synced: bool = False
    objection: str = ""  # Why it will not copy its primary.
    priority: int = DEFAULT_PRIORITY
    is_announced: bool = True

    @property
    def refuses_emptied_primary(self) -> bool:
        return self.objection == "empty-primary"

    @property
    def started_empty(self) -> bool:
        """Whether the process found no data when it started, whatever it has been sent since."""
        fields = self.fields
        if "started_empty" in fields:
            return fields["started_empty"] == "1"
        loaded_nothing = fields.get("rdb_last_load_keys_loaded") == "0" and fields.get("aof_enabled") == "0"
        return not self.is_loading and (loaded_nothing or not self.has_keys)

    @property
    def saved_marks(self) -> tuple[str, ...]:
        """Of the histories that its data was written under, newest first. Only Slotwise says."""
        return tuple(filter(None, self.fields.get("history_ids", "").split(",")))

    @property
    def latest_mark(self) -> str:
        return next(iter(self.saved_marks), "")

    @property
    def has_diverged(self) -> bool:
        """Whether it failed to apply a write. It says so in any role, since it may restart as a primary."""
        return self.fields.get("replica_diverged") == "1"

    @property
    def published_address(self) -> Address | None:
        """Where clients outside the node's network reach it."""
        return parse_endpoint(self.fields.get("published_address", ""))


def parse_info(text: str) -> Report:
    fields = info.parse_info(to_bytes(text))
    get = fields.get
    report = Report(
        text=text,
        fields=fields,
        run_id=get("run_id", ""),
        is_primary=get("role") == "master",
        is_replica=get("role") == "slave",
        in_cluster=get("cluster_enabled") == "1",
        is_loading=get("loading") == "1",
        has_keys=":keys=" in text,
        cannot_write_to_disk="insync_halted" in fields
        or (get("aof_enabled") == "1" and get("aof_last_write_status") == "err"),
        history_id=get("master_replid", ""),
        origin=read_origin(fields),
        offset=parse_count(get("slave_repl_offset") or get("master_repl_offset", "")) or 0,
        replicas=_replica_addresses(fields),
    )
    if report.is_replica:
        _read_replica_fields(report)
    return report


def _read_replica_fields(report: Report) -> None:
    get = report.fields.get
    report.follows = parse_address(get("master_host", ""), get("master_port", ""))
    report.link_is_up = get("master_link_status") == "up"
    # The field is -1 for a link that has never been up.
    down_seconds = parse_count(get("master_link_down_since_seconds", ""))
    report.link_down_ms = 1000 * (down_seconds or 0)
    report.has_synced = report.link_is_up or down_seconds is not None
    report.objection = get("master_sync_refused", "").removeprefix("none")
    priority = parse_count(get("slave_priority", ""))
    report.priority = DEFAULT_PRIORITY if priority is None else priority
    report.is_announced = get("replica_announced") != "0"


def _replica_addresses(fields: dict[str, str]) -> list[Address]:
    addresses = []
    index = 0
    while (line := fields.get(f"slave{index}")) is not None:
        parts = dict(part.partition("=")[::2] for part in line.split(","))
        address = parse_address(parts.get("ip", ""), parts.get("port", ""))
        if address is not None:
            addresses.append(address)
        index += 1
    return addresses


class ClusterEntry(NamedTuple):
    """One line of CLUSTER NODES."""

    node_id: str
    address: Address | None
    primary_id: str | None
    config_epoch: int
    owns_slots: bool


class ClusterView(NamedTuple):
    """The cluster as one node sees it."""

    myself: ClusterEntry
    entries: dict[str, ClusterEntry]

    def primary_of(self, entry: ClusterEntry) -> ClusterEntry | None:
        """The node that heads the entry's shard, which may be the entry itself."""
        return entry if entry.primary_id is None else self.entries.get(entry.primary_id)


def parse_cluster_nodes(text: str) -> ClusterView | None:
    try:
        lines = parse_node_lines(text)
    except ValueError:
        return None
    entries = {
        line.id: ClusterEntry(
            node_id=line.id,
            address=parse_address(line.host.strip("[]"), str(line.port)),
            primary_id=line.primary_id,
            config_epoch=line.config_epoch,
            owns_slots=bool(line.slot_ranges),
        )
        for line in lines
    }
    return next((ClusterView(entries[line.id], entries) for line in lines if "myself" in line.flags), None)
