"""A node in sync mode as a process on the simulated network, where sentinels can watch it."""

from node.replication.insync.leader import POLL_MS
from sentinel.core.effects import Refusal
from slotwise_kit.failover import insync
from tests.simulation.cluster_node import PORT
from tests.simulation.sentinel_nodes import PlainNode, replica_lines


class SyncNode(PlainNode):
    """Its data is a `copies.Node`, which outlives it. A client writes and reads at every tick.

    A replication link is a pair of queues. A packet says how much of one has arrived, so packets that
    are lost or overtaken only delay the stream, as under TCP.
    """

    def __init__(self, world, name):
        super().__init__(world, name)
        self.copy = world.copies[name]
        self.copy.follows = world.copies.get(self.follows)
        self.copy.restart()
        self._told = {}  # By sentinel: its connection, and the proposal last sent on it.
        self._polls = {}  # By sentinel: its waiting request, and since when.

    def tick(self, now_ms):
        copy = self.copy
        if self.follows is None:
            for replica in self._replicas():
                if not self.network.is_up(replica.name):
                    replica.disconnect()
            copy.read()
            copy.write()
            copy.tick()
            self._follow_up()
        elif not self.network.is_up(self.follows):
            copy.disconnect()
        elif self._reachable(self.follows):
            copy.connect()
        self._note_link()

    def receive(self, now_ms, source, packet):
        match packet:
            case ("stream", connection, count) if connection is self.copy.connection:
                for _ in range(count):
                    self.copy.receive_stream()
                self._note_link()
                self.network.send(self.name, source, ("acks", connection, len(connection.to_primary)))
            case ("acks", connection, count) if connection is self.world.copies[source].connection:
                for _ in range(count):
                    self.world.copies[source].deliver_acknowledgement()
            case ("requests", connection, boots, requests):
                self._serve_sentinel(now_ms, source, connection, boots, requests)

    def facts(self):
        copy = self.copy
        facts = {
            "replication_durability": "sync",
            "insync_copy_id": copy.copy_id,
            "master_replid": copy.history.replication_id,
        } | ({"db0": "keys=1"} if copy.has_keys else {})
        if copy.is_halted:
            facts["insync_halted"] = "the AOF cannot be written"
        if self.follows is None:
            is_excluded = copy.roster.proposer.excluded_by is not None
            return facts | {
                "role": "master",
                "master_repl_offset": copy.history.offset,
                "insync_state": "excluded" if is_excluded else "leading" if copy.is_leading else "claiming",
                **replica_lines(self.world.ips[replica.name] for replica in self._replicas()),
            }
        down_s = -1 if self.linked_ms is None else (self.network.now_ms - self.linked_ms) // 1000
        return facts | {
            "role": "slave",
            "master_host": self.world.ips[self.follows],
            "master_port": PORT,
            "master_link_status": "up" if self.is_linked else "down",
            "master_link_down_since_seconds": down_s,
            "master_sync_refused": "empty-primary" if copy.is_refusing else "none",
            "slave_repl_offset": copy.history.offset,
        }

    def obey(self, words):
        if words[0] != "INSYNC":
            return super().obey(words)
        if self.follows is not None:
            return Refusal("ERR This node is no primary")
        assert words == ("INSYNC", "ACCEPT-LOSS")
        self.copy.accept_loss()
        return "OK"

    def follow(self, name):
        if name == self.follows:
            return
        super().follow(name)
        if name is None:
            self.copy.promote()
        else:
            self.copy.follow(self.world.copies[name])
        for source, (request, _) in self._polls.items():
            self.network.send(self.name, source, ("broken", request.connection))
        self._polls.clear()

    def _hand_over(self, heir):
        while heir and heir.copy.connection and heir.copy.connection.to_replica:
            heir.copy.receive_stream()
        return super()._hand_over(heir)

    def _replicas(self):
        linked = (copy for copy in self.world.copies.values() if copy.connection)
        return [copy for copy in linked if copy.connection.primary is self.copy]

    def _note_link(self):
        self.is_linked = self.copy.connection is not None
        if self.is_linked:
            self.linked_ms = self.network.now_ms

    def _serve_sentinel(self, now_ms, source, connection, boots, requests):
        *earlier, last = requests
        is_same_process = boots == self.network.hosts[self.name].boots
        if last.words[:2] != ("INSYNC", "EXCHANGE") or self.follows is not None or not is_same_process:
            self.serve(now_ms, source, connection, boots, requests)
            return
        if earlier:
            self.serve(now_ms, source, connection, boots, earlier)
        self.copy.hear(insync.decode_report(last.words[2].encode()))
        self._polls[source] = (last, self.network.now_ms)
        self._answer_polls()

    def _follow_up(self):
        self._answer_polls()
        for replica in self._replicas():
            connection = replica.connection
            self.network.send(self.name, replica.name, ("stream", connection, len(connection.to_replica)))

    def _answer_polls(self):
        proposal = self.copy.roster.proposer.proposal
        for source, (request, since_ms) in list(self._polls.items()):
            news = (request.connection, proposal)
            if self._told.get(source) != news or self.network.now_ms - since_ms >= POLL_MS:
                self._told[source] = news
                del self._polls[source]
                reply = insync.encode(proposal).decode()
                self.network.send(self.name, source, ("replies", [(request, reply)]))
