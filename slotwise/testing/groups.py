"""A primary, its replicas and their sentinels for a test, without cluster mode."""

from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from time import monotonic

from cluster_admin.errors import RefusedError
from cluster_admin.execute.watching import start_watching
from cluster_admin.local.fleet import Fleet
from cluster_admin.model.topology import InnerAddress
from cluster_admin.remote.peers import Peers, text_fields
from cluster_admin.remote.sentinels import survey_sentinels
from cluster_admin.remote.waiting import wait_until_clear
from slotwise.testing.nodes import DOWN_AFTER_MS, TIMEOUT_S, Config, Node, run, running, started_fleet
from slotwise_kit.resp.info import parse_info

_NOT_YET = ("NOGOODSLAVE", "INPROG")
_ASK_AGAIN_S = 1.0  # A sentinel calls a failover off when, say, the replica stalls.


class SentinelGroup:
    def __init__(self, fleet: Fleet, name: str, nodes: list[Node], sentinels: list[Node]) -> None:
        self.name = name
        self.nodes = nodes
        self.sentinels = sentinels
        self._fleet = fleet
        self._primary = nodes[0]

    @property
    def sentinel_addresses(self) -> list[tuple[str, int]]:
        """In the form that `redis.Sentinel` takes."""
        return [(sentinel.host, sentinel.port) for sentinel in self.sentinels]

    @property
    def primary(self) -> Node:
        """The running node that all sentinels name. After a kill or a pause, this waits for the failover."""
        self._wait(self._no_primary)
        return self._primary

    @property
    def replicas(self) -> list[Node]:
        primary = self.primary
        return [each for each in self.nodes if each is not primary and each.is_running]

    def failover(self) -> Node:
        """Have the sentinels promote a replica, losing no write. Returns the new primary."""
        old, ask_at_s = self.primary, monotonic()

        async def unchanged(peers: Peers) -> str | None:
            nonlocal ask_at_s
            if (reason := await self._no_primary(peers)) or self._primary is not old:
                return reason
            if monotonic() >= ask_at_s:
                if refusal := await self._ask_for_failover(peers, old):
                    return refusal
                ask_at_s = monotonic() + _ASK_AGAIN_S
            return f"{old} is still primary"

        self._wait(unchanged)
        return self._primary

    def wait_until_healthy(self, timeout_s: float = TIMEOUT_S) -> None:
        """Wait until every running node follows the primary, and the sentinels are ready for a failure."""

        async def obstacle(peers: Peers) -> str | None:
            return await self._no_primary(peers) or await self._unsynced(peers) or await self._unready(peers)

        self._wait(obstacle, timeout_s)

    def _form(self, down_after_ms: int) -> None:
        primary, *replicas = self.nodes
        for replica in replicas:
            replica.call("REPLICAOF", primary.host, primary.port)
        # Sentinels look for replicas when they first connect, and then only every ten seconds.
        self._wait(self._unsynced)
        inner, quorum = InnerAddress(primary.host, primary.host, primary.port), len(self.sentinels) // 2 + 1

        async def watch(peers: Peers) -> None:
            for server in running(self.sentinels):
                sentinel = peers.sentinel(server.address)
                await start_watching(
                    sentinel, self.name, inner, self._fleet.access.login, quorum, down_after_ms
                )

        run(self._fleet, watch)
        self.wait_until_healthy()

    async def _ask_for_failover(self, peers: Peers, old: Node) -> str | None:
        sentinel = peers.sentinel(running(self.sentinels)[0].address)
        view = text_fields(await sentinel.call("SENTINEL", "MASTER", self.name))
        # A request that arrived just after the switch would swap the roles back.
        if "failover_in_progress" in view["flags"] or view["port"] != str(old.port):
            return f"the failover of {old} has not ended"
        try:
            await sentinel.call("SENTINEL", "FAILOVER", self.name)
        except RefusedError as error:
            if not error.reply.startswith(_NOT_YET):
                raise
            return str(error)
        return None

    async def _no_primary(self, peers: Peers) -> str | None:
        ask = ("SENTINEL", "GET-MASTER-ADDR-BY-NAME", self.name)
        answers = [await peers.sentinel(server.address).call(*ask) for server in running(self.sentinels)]
        ports = {int(port) for _, port in answers}
        named = next((each for each in self.nodes if {each.port} == ports and each.is_running), None)
        if named is None or (await _replication(peers, named))["role"] != "master":
            return f"the sentinels name no one running primary, but ports {sorted(ports)}"
        self._primary = named
        return None

    async def _unsynced(self, peers: Peers) -> str | None:
        for each in self.nodes:
            if each is not self._primary and each.is_running:
                info = await _replication(peers, each)
                is_linked = info.get("master_link_status") == "up"
                if not is_linked or info.get("master_port") != str(self._primary.port):
                    return f"{each} does not follow {self._primary}"
        return None

    async def _unready(self, peers: Peers) -> str | None:
        sentinels = running(self.sentinels)
        for view in await survey_sentinels(peers, [server.address for server in sentinels]):
            if not any(
                watch.replicas >= len(running(self.nodes)) - 1 and watch.other_sentinels >= len(sentinels) - 1
                for watch in view.watches
            ):
                return f"sentinel {view.address} has not found the whole group"
            if any(watch.is_not_voter for watch in view.watches):
                return f"sentinel {view.address} does not yet store the in-sync set"
        return await self._outside_in_sync_set(peers)

    async def _outside_in_sync_set(self, peers: Peers) -> str | None:
        primary = await _replication(peers, self._primary)
        if primary.get("replication_durability") != "sync":
            return None
        members = primary.get("insync_copies", "").split(",") if primary["insync_state"] == "leading" else []
        for each in self.nodes:
            if each.is_running and (await _replication(peers, each)).get("insync_copy_id") not in members:
                return f"{each} is not in the in-sync set"
        return None

    def _wait(self, obstacle: Callable[[Peers], Awaitable[str | None]], timeout_s: float = TIMEOUT_S) -> None:
        run(self._fleet, lambda peers: wait_until_clear(lambda: obstacle(peers), timeout_s))


async def _replication(peers: Peers, node: Node) -> dict[str, str]:
    return parse_info(await peers.node(node.server.address).call("INFO", "replication"))


@contextmanager
def sentinel_group(
    *,
    name: str = "mymaster",
    replicas: int = 1,
    sentinels: int = 3,
    down_after_ms: int = DOWN_AFTER_MS,
    config: Config | None = None,
    password: str | None = None,
) -> Iterator[SentinelGroup]:
    """A primary with replicas, watched by sentinels under `name`."""
    if replicas < 0 or sentinels < 1:
        raise ValueError("a group needs at least one sentinel, and no count can be negative")
    with started_fleet(replicas + 1, sentinels, config, password) as (fleet, nodes, watchers):
        group = SentinelGroup(fleet, name, nodes, watchers)
        group._form(down_after_ms)
        yield group
