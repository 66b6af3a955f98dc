"""The data nodes of a sentinel's world: a model of a plain node, and a front for a real cluster node."""

from dataclasses import dataclass

from node.cluster.protocol.operations import RefusedError
from sentinel.core.effects import Refusal
from tests.simulation.cluster_node import PORT, SimulatedNode
from tests.simulation.sentinel_process import Responder


class Watched(Responder):
    """What any node does for sentinels."""

    def __init__(self, sentinel_world):
        self.sentinel_world = sentinel_world
        self.run_id = f"{sentinel_world.network.random.getrandbits(160):040x}"
        self.subscriptions = {}
        self.misbehaviour = None

    def answer(self, now_ms, source, request):
        match request.words:
            case ("PING",):
                return Refusal(self.misbehaviour) if self.misbehaviour else "PONG"
            case ("INFO",):
                facts = {"run_id": self.run_id, **self.facts()}
                return "".join(f"{name}:{value}\r\n" for name, value in facts.items())
            case ("SUBSCRIBE", channel):
                self.subscriptions[source] = request.connection
                return ["subscribe", channel, 1]
            case ("PUBLISH", _, text):
                for name, connection in self.subscriptions.items():
                    self.network.send(self.name, name, ("hello", connection, text))
                return 1
        return self.obey(request.words)


def replica_lines(ips):
    return {f"slave{index}": f"ip={ip},port={PORT},state=online" for index, ip in enumerate(ips)}


@dataclass
class PlainDisk:
    """What outlives a plain node's process. Its keys are reduced to a history and an offset."""

    follows: str | None = None
    history: str = "first"
    offset: int = 1
    priority: int = 100


class PlainNode(Watched):
    def __init__(self, world, name):
        super().__init__(world)
        self.world, self.network, self.name = world, world.network, name
        self.disk = world.disks[name]
        self.follows = self.disk.follows
        self.started_empty = not self.disk.offset
        self.linked_ms = None
        self.is_linked = self.refuses_primary = False
        if self.follows is None:
            self.disk.history = self.run_id

    def tick(self, now_ms):
        if self.follows is None:
            self.disk.offset += 1
            return
        source = self._reachable(self.follows)
        self.refuses_primary = bool(source and source.started_empty and self.disk.offset and self.linked_ms)
        self.is_linked = bool(
            source and not self.refuses_primary and (source.follows is None or source.is_linked)
        )
        if self.is_linked:
            self.disk.history, self.disk.offset = source.disk.history, source.disk.offset
            self.linked_ms = self.network.now_ms
            self.started_empty = source.started_empty = False

    def receive(self, now_ms, source, packet):
        self.serve(now_ms, source, *packet[1:])

    def facts(self):
        facts = {"master_replid": self.disk.history, "started_empty": int(self.started_empty)}
        if self.disk.offset:
            facts["db0"] = "keys=1"
        if self.follows is None:
            linked = [
                node for node in self.world.running_nodes() if node.follows == self.name and node.is_linked
            ]
            ips = [self.world.ips[node.name] for node in linked]
            return facts | {"role": "master", "master_repl_offset": self.disk.offset} | replica_lines(ips)
        if not self.is_linked:
            down_s = -1 if self.linked_ms is None else (self.network.now_ms - self.linked_ms) // 1000
            facts["master_link_down_since_seconds"] = down_s
        return facts | {
            "role": "slave",
            "master_host": self.world.ips[self.follows],
            "master_port": PORT,
            "master_link_status": "up" if self.is_linked else "down",
            "master_sync_refused": "empty-primary" if self.refuses_primary else "none",
            "slave_repl_offset": self.disk.offset,
            "slave_priority": self.disk.priority,
        }

    def obey(self, words):
        match words:
            case ("SLAVEOF", "NO", "ONE"):
                self.follow(None)
            case ("SLAVEOF", ip, _):
                self.follow(self.world.names_by_ip[ip])
            case ("CONFIG", "REWRITE"):
                self.disk.follows = self.follows
            case ("FAILOVER", "TO", ip, *_):
                return self._hand_over(self._reachable(self.world.names_by_ip[ip]))
            case _:
                assert words[:2] == ("CLIENT", "KILL"), f"a node was sent {words}"
        return "OK"

    def follow(self, name):
        assert name != self.name, f"{name} was told to follow itself"
        if name != self.follows:
            self.follows, self.is_linked, self.refuses_primary = name, False, False
            if name is None:
                self.disk.history = f"{self.run_id}-{self.network.now_ms}"

    def _hand_over(self, heir):
        if self.follows is not None or heir is None or heir.follows != self.name or not heir.is_linked:
            return Refusal("ERR FAILOVER target HOST and PORT is not a replica.")
        heir.disk.offset = self.disk.offset
        self.follow(heir.name)
        heir.follow(None)
        return "OK"

    def _reachable(self, name):
        network, host = self.network, self.network.hosts[name]
        is_connected = network.reaches(self.name, name) and network.reaches(name, self.name)
        return host.process if is_connected and not host.paused else None


class WatchedClusterNode(Watched, SimulatedNode):
    def __init__(self, sentinel_world, name):
        Watched.__init__(self, sentinel_world)
        SimulatedNode.__init__(self, sentinel_world.cluster, name)

    def receive(self, now_ms, source, packet):
        if packet[0] == "requests":
            self.serve(now_ms, source, *packet[1:])
        else:
            SimulatedNode.receive(self, now_ms, source, packet)

    def facts(self):
        facts = {"cluster_enabled": 1, "cluster_replica_stale": int(self.topology.is_stale)}
        facts |= {} if self.is_empty() else {"db0": "keys=1"}
        primary = self.myself.primary
        if primary is None:
            linked = [node for node in self.world.running() if node.is_in_sync()]
            ips = [self.world.ips[node.name] for node in linked if node.myself.primary.id == self.myself.id]
            return facts | {"role": "master"} | replica_lines(ips)
        return facts | {
            "role": "slave",
            "master_host": primary.address.ip,
            "master_port": PORT,
            "master_link_status": "up" if self.is_in_sync() else "down",
            "master_link_down_since_seconds": -1 if self.is_empty() else 0,
            "slave_repl_offset": self.offset(),
        }

    def obey(self, words):
        if words == ("CLUSTER", "NODES"):
            return self.cluster_nodes()
        assert words[:2] == ("CLUSTER", "FAILOVER"), f"a cluster node was sent {words}"
        try:
            self.operate("fail_over", words[2:] == ("FORCE",))
        except RefusedError as error:
            return Refusal(f"ERR {error}")
        return "OK"
