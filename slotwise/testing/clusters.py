"""A cluster for a test."""

from collections.abc import Iterator
from contextlib import contextmanager

from cluster_admin.execute.executor import Executor
from cluster_admin.local.fleet import Fleet
from cluster_admin.local.forming import await_health, form_cluster
from cluster_admin.model.topology import Member, Topology
from cluster_admin.plans.membership import plan_failover
from cluster_admin.remote.peers import Peers
from cluster_admin.remote.survey import describe_nodes
from cluster_admin.remote.waiting import wait_until_clear
from slotwise.testing.nodes import DOWN_AFTER_MS, TIMEOUT_S, Config, Node, run, running, started_fleet
from slotwise_kit.cluster.slots import key_slot
from slotwise_kit.resp.words import to_bytes


class Cluster:
    """Roles are asked for afresh at each call, and only of the nodes that run."""

    def __init__(self, fleet: Fleet, nodes: list[Node], sentinels: list[Node]) -> None:
        self.nodes = nodes
        self.sentinels = sentinels
        self._fleet = fleet

    @property
    def url(self) -> str:
        """The URL of a node that runs, for a cluster client to start from."""
        return next((each for each in self.nodes if each.is_running), self.nodes[0]).url

    @property
    def primaries(self) -> list[Node]:
        return [self._node(member) for member in run(self._fleet, self._survey).primaries]

    def replicas_of(self, primary: Node) -> list[Node]:
        topology = run(self._fleet, self._survey)
        return [self._node(member) for member in topology.shard_of(_member(topology, primary)).replicas]

    def primary_for(self, key: str | bytes, timeout_s: float = TIMEOUT_S) -> Node:
        """The running node that serves the key. After a kill or a pause, this waits for the failover."""
        slot = key_slot(to_bytes(key) if isinstance(key, str) else key)
        found: list[Member] = []

        async def obstacle(peers: Peers) -> str | None:
            topology = await self._survey(peers)
            owner = topology.owner_of(slot)
            if owner is None:
                return f"no running node owns slot {slot}"
            for member in topology.members:
                if slot not in member.table[owner.id].slots or member.info["cluster_state"] != "ok":
                    return f"{member} does not yet send slot {slot} to {owner}"
            found.append(owner)
            return None

        run(self._fleet, lambda peers: wait_until_clear(lambda: obstacle(peers), timeout_s))
        return self._node(found[0])

    def failover(self, primary: Node) -> Node:
        """Have a running primary hand over to a replica, losing no write. Returns the new primary."""

        async def promote(peers: Peers) -> Node:
            topology = await self._survey(peers)
            old = _member(topology, primary)
            await Executor(peers, topology.members, TIMEOUT_S).run(plan_failover(topology, old))
            topology = await self._survey(peers)
            return self._node(topology.primary_of(topology.by_id[old.id]))

        return run(self._fleet, promote)

    def wait_until_healthy(self, timeout_s: float = TIMEOUT_S) -> None:
        """Wait until every node is back and in step, and the sentinels are ready for the next failure."""
        run(
            self._fleet,
            lambda peers: await_health(peers, running(self.nodes), running(self.sentinels), timeout_s),
        )

    async def _survey(self, peers: Peers) -> Topology:
        return Topology(await describe_nodes(peers, [server.address for server in running(self.nodes)]))

    def _node(self, member: Member) -> Node:
        return next(each for each in self.nodes if each.port == member.inner.port)


def _member(topology: Topology, node: Node) -> Member:
    return topology.find_primary(str(node.server.address))


@contextmanager
def cluster(
    *,
    shards: int = 3,
    replicas: int = 1,
    sentinels: int = 3,
    down_after_ms: int = DOWN_AFTER_MS,
    config: Config | None = None,
    password: str | None = None,
) -> Iterator[Cluster]:
    """A formed cluster, with `replicas` for each shard. Without replicas it gets no sentinels."""
    if shards < 1 or replicas < 0 or sentinels < 0:
        raise ValueError("a cluster needs at least one shard, and no count can be negative")
    counts = shards * (replicas + 1), sentinels if replicas else 0
    with started_fleet(*counts, config, password, in_cluster=True) as (fleet, nodes, watchers):
        run(
            fleet,
            lambda peers: form_cluster(
                peers, running(nodes), running(watchers), replicas, TIMEOUT_S, down_after_ms
            ),
        )
        yield Cluster(fleet, nodes, watchers)
