"""A plain node that finds its primary by address, and decides with the real `Lineage` whether to copy it."""

from dataclasses import dataclass, field, replace

from node.replication.follower import SENTINEL_NOTICE_S
from node.replication.history import NO_ID
from node.replication.lineage import Lineage
from sentinel.core.effects import Refusal
from tests.simulation.cluster_node import PORT
from tests.simulation.sentinel_nodes import Watched, replica_lines


@dataclass(frozen=True)
class Data:
    """What the keys really are, which no sentinel is told."""

    family: str = ""  # Empty for no keys.
    terms: frozenset = frozenset()  # The promotions under which they were written.
    writes: int = 0


@dataclass
class Folder:
    follows: str | None = None  # An IP address.
    can_rewrite_config: bool = True
    has_aof: bool = True
    data: Data = field(default_factory=Data)
    dump: tuple | None = None  # The data, replication ID and offset.
    identity: dict = field(default_factory=dict)
    term: str = ""  # Its last promotion.

    def wipe(self):
        self.data, self.dump, self.identity, self.term = Data(), None, {}, ""


class Copy(Watched):
    def __init__(self, world, name):
        super().__init__(world)
        self.world, self.network, self.name = world, world.network, name
        self.folder = folder = world.folders[name]
        self.follows, self.source, self.linked_ms = folder.follows, None, None
        self.last_run_id = folder.identity.get("primary_run_id", "")
        self.objection, self.consent = "", ""
        self._refused = ("", 0)  # Which process, and since when.
        self.history, self.earlier, self.offset, dump_id = self._new_id(), NO_ID, 0, None
        if not folder.has_aof and folder.dump:
            data, dump_id, self.offset = folder.dump
            self.history = dump_id
            # A primary goes on in its term, whatever it has lost.
            folder.data = data if self.follows else replace(data, terms=folder.data.terms)
        self.has_reverted, self.last_source = dump_id is not None, None
        self.started_empty = not folder.data.family
        self.lineage = Lineage(self._new_id)
        self.lineage.configured_address = self.follows or ""
        self.lineage.restore(folder.identity, not self.started_empty, dump_id)
        if dump_id and not self.follows:
            self._branch()

    def tick(self, now_ms):
        folder = self.folder
        if self.follows is None:
            self.offset += 1
            data = folder.data
            folder.data = Data(data.family or self.run_id, data.terms, data.writes + 1)
            self.world.note_write(self)
        else:
            self._replicate()
        if folder.dump is None or self.network.random.random() < 0.1:
            self._save_dump()

    def receive(self, now_ms, source, packet):
        self.serve(now_ms, source, *packet[1:])

    def origin(self):
        facts = {
            "run_id": self.run_id,
            "role": "slave" if self.follows else "master",
            "master_replid": self.history,
            "master_replid2": self.earlier,
            "master_repl_offset": self.offset,
            "started_empty": int(self.started_empty),
            "history_folder": self.name,
            **self.lineage.describe(),
        }
        return {name: str(value) for name, value in facts.items()}

    def facts(self):
        facts = self.origin() | ({"db0": "keys=1"} if self.folder.data.family else {})
        if self.follows is None:
            linked = [node for node in self.world.running_nodes() if node.source is self]
            return facts | replica_lines(self.world.ips[node.name] for node in linked)
        if self.source is None:
            down_s = -1 if self.linked_ms is None else (self.network.now_ms - self.linked_ms) // 1000
            facts["master_link_down_since_seconds"] = down_s
        return facts | {
            "master_host": self.follows,
            "master_port": PORT,
            "master_link_status": "up" if self.source else "down",
            "master_sync_refused": self.objection or "none",
            "slave_repl_offset": self.offset,
        }

    def obey(self, words):
        self.world.check_order(self, words)
        match words:
            case ("SLAVEOF", "NO", "ONE"):
                self.promote()
            case ("SLAVEOF", ip, _):
                self.follow(ip, "sentinel")
            case ("CONFIG", "REWRITE") if self.folder.can_rewrite_config:
                self.folder.follows = self.follows
            case ("FAILOVER", "TO", ip, *_):
                heir = self._reachable(ip)
                if self.follows is not None or heir is None or heir.source is not self:
                    return Refusal("ERR FAILOVER target HOST and PORT is not a replica.")
                heir.copy_from(self)
                heir.promote()
                self.follow(ip, "operator")
                self._replicate()
        return "OK"

    def follow(self, ip, ordered_by):
        if ip != self.follows:
            self.follows, self.source, self.objection, self.consent = ip, None, "", ordered_by
            self.lineage.expect(ip)
            self._save_identity()
        elif self.objection:
            has_had_time = self.network.now_ms - self._refused[1] > 1000 * SENTINEL_NOTICE_S
            self.consent = "operator" if has_had_time else ordered_by

    def promote(self):
        if self.follows is not None:
            self.follows, self.source, self.objection = None, None, ""
            self.has_reverted, self.last_source = False, None
            self._branch()
            folder = self.folder
            folder.term = self.history
            folder.data = replace(folder.data, terms=folder.data.terms | {folder.term})

    def copy_from(self, source):
        self.folder.data, self.offset = source.folder.data, source.offset
        self.linked_ms = self.network.now_ms

    def _replicate(self):
        source = self._reachable(self.follows)
        if source is None or (source.follows and source.source is None):
            self.source = None
            return
        if source is not self.source or source.history != self.history:
            self.source, primary = None, source.origin()
            self.objection = self._objection(primary)
            if self.objection:
                if self._refused[0] != source.run_id:
                    self._refused = (source.run_id, self.network.now_ms)
                return
            self.world.check_overwrite(self, source)
            source.lineage.extend(source.history)
            source._save_identity()
            self.source, self.last_run_id, self.consent, self.started_empty = source, source.run_id, "", False
            self.history, self.earlier, self.last_source = source.history, NO_ID, source.name
            self.lineage.inherit(self.follows, primary, source.history)
            self._save_identity()
            self.copy_from(source)
            self._save_dump()
        self.copy_from(source)

    def _objection(self, primary):
        if not self.folder.data.family or self.consent == "operator":
            return ""
        if self.consent:
            return self.lineage.objection_to_order(primary)
        return self.lineage.objection(self.follows, primary, self.last_run_id, self.history, self.offset)

    def _branch(self):
        self.history, self.earlier = self._new_id(), self.history
        self.lineage.extend(self.history)
        self._save_identity()

    def _save_dump(self):
        if self.history[:16] in self.lineage.ids:
            self.folder.dump = (self.folder.data, self.history, self.offset)

    def _save_identity(self):
        self.folder.identity = self.lineage.to_save() | {"primary_run_id": self.last_run_id}

    def _new_id(self):
        return f"{self.network.random.getrandbits(160):040x}"

    def _reachable(self, ip):
        network, name = self.network, self.world.names_by_ip.get(ip)
        if name is None or not (network.reaches(self.name, name) and network.reaches(name, self.name)):
            return None
        return None if network.hosts[name].paused else network.hosts[name].process
