"""Every client is writing when the primary is killed, and must find the new one by itself."""

from slotwise import testing
from tests.support.waiting import wait_for

CLUSTER_CLIENTS = {
    "redis_py_cluster": "counter.py",
    "redis_py_asyncio_cluster": "counter.py",
    "glide_cluster": "counter.py",
    "ioredis_cluster": "counter.js",
    "node_redis_cluster": "counter.js",
}
SENTINEL_CLIENTS = {
    "redis_py_sentinel": "counter.py",
    "redis_py_asyncio_sentinel": "counter.py",
    "ioredis_sentinel": "counter.js",
    "node_redis_sentinel": "counter.js",
}
TAG = "{counters}"


def ride_through(launch, clients, entry_points, find_primary):
    ports = [each.port for each in entry_points]
    running = {name: launch(program, name, TAG + name, *ports) for name, program in clients.items()}

    def wait_for_progress(name, primary):
        goal = int(primary.call("GET", TAG + name) or 0) + 3
        wait_for(lambda: acknowledged(running[name]) >= goal, f"{name} to write to {primary}")

    old = find_primary()
    for name in clients:
        wait_for_progress(name, old)
    old.kill()
    new = find_primary()
    assert new is not old
    for name in clients:
        wait_for_progress(name, new)
    return old


def acknowledged(program):
    """The last count that the client was given."""
    return next((int(line) for line in reversed(program.output().splitlines()) if line.isdigit()), 0)


def test_cluster_clients_ride_through_a_failover(cluster, launch):
    killed = ride_through(launch, CLUSTER_CLIENTS, cluster.nodes, lambda: cluster.primary_for(TAG))
    killed.restart()
    cluster.wait_until_healthy()


def test_sentinel_clients_ride_through_a_failover(launch):
    with testing.sentinel_group(name="main") as group:
        ride_through(launch, SENTINEL_CLIENTS, group.sentinels, lambda: group.primary)
