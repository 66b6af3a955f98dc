"""Usage: counter.py CLIENT KEY PORT...

Adds to a counter through one client object, whatever errors come, until it is killed or its rounds are up.
"""

import asyncio
import sys
import time

import redis
import redis.asyncio

HOST = "127.0.0.1"
ROUNDS = 3000
PAUSE_S = 0.05
TIMEOUT_S = 5


def redis_py_cluster(ports):
    nodes = [redis.cluster.ClusterNode(HOST, port) for port in ports]
    return redis.RedisCluster(startup_nodes=nodes, socket_timeout=TIMEOUT_S).incr


def redis_py_asyncio_cluster(ports):
    nodes = [redis.asyncio.cluster.ClusterNode(HOST, port) for port in ports]
    return _blocking(redis.asyncio.RedisCluster(startup_nodes=nodes, socket_timeout=TIMEOUT_S).incr)


def redis_py_sentinel(ports):
    return redis.Sentinel([(HOST, port) for port in ports], socket_timeout=TIMEOUT_S).master_for("main").incr


def redis_py_asyncio_sentinel(ports):
    sentinel = redis.asyncio.Sentinel([(HOST, port) for port in ports], socket_timeout=TIMEOUT_S)
    return _blocking(sentinel.master_for("main").incr)


def glide_cluster(ports):
    import glide_sync as glide

    addresses = [glide.NodeAddress(HOST, port) for port in ports]
    settings = glide.GlideClusterClientConfiguration(addresses, request_timeout=TIMEOUT_S * 1000)
    return glide.GlideClusterClient.create(settings).incr


def _blocking(increment):
    loop = asyncio.new_event_loop()
    return lambda key: loop.run_until_complete(increment(key))


if __name__ == "__main__":
    name, key, *ports = sys.argv[1:]
    increment = globals()[name]([int(port) for port in ports])
    for _ in range(ROUNDS):
        try:
            print(increment(key), flush=True)
        except Exception as error:
            print(repr(error), flush=True)
        time.sleep(PAUSE_S)
