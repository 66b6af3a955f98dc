"""Forming a cluster out of local servers, and waiting for one to be whole."""

from collections.abc import Sequence

from cluster_admin.execute.conditions import unready_sentinels
from cluster_admin.execute.executor import Executor
from cluster_admin.local.fleet import Server
from cluster_admin.model.health import problems
from cluster_admin.plans.create import plan_create
from cluster_admin.remote.peers import Peers
from cluster_admin.remote.sentinels import survey_sentinels
from cluster_admin.remote.survey import describe_nodes, survey
from cluster_admin.remote.waiting import wait_until_clear


async def form_cluster(
    peers: Peers,
    nodes: Sequence[Server],
    sentinels: Sequence[Server],
    replicas: int,
    timeout_s: float,
    down_after_ms: int | None = None,
) -> None:
    members = await describe_nodes(peers, [node.address for node in nodes])
    views = await survey_sentinels(peers, [sentinel.address for sentinel in sentinels])
    await Executor(peers, members, timeout_s).run(plan_create(members, replicas, views, down_after_ms))


async def await_health(
    peers: Peers, nodes: Sequence[Server], sentinels: Sequence[Server], timeout_s: float
) -> None:
    """Wait until `status` would find nothing wrong, and the sentinels could fail every shard over."""

    async def obstacle() -> str | None:
        topology = await survey(peers, [node.address for node in nodes])
        views = await survey_sentinels(peers, [sentinel.address for sentinel in sentinels])
        return next(iter([*problems(topology, views), *unready_sentinels(topology, views)]), None)

    await wait_until_clear(obstacle, timeout_s)
