import asyncio
from contextlib import contextmanager

import glide_sync as glide
import pytest
import redis
import redis.asyncio
from redis.cache import CacheConfig

from tests.support.waiting import DEADLINE_S, wait_for


@pytest.fixture
def client(single, protocol):
    with redis.Redis.from_url(single.url, protocol=protocol, decode_responses=True) as connected:
        yield connected


def test_redis_py_parses_the_replies_of_every_type(client):
    with client.pipeline() as pipeline:
        pipeline.set("s", 1, ex=100).incrbyfloat("s", 0.5).hset("h", mapping={"f": "v"}).hgetall("h")
        pipeline.rpush("l", "a", "b").lrange("l", 0, -1).zadd("z", {"m": 1.5}).zscore("z", "m")
        assert pipeline.execute() == [True, 1.5, 1, {"f": "v"}, 2, ["a", "b"], 1, 1.5]
    client.xadd("x", {"f": "v"}, id="1-1")
    client.xgroup_create("x", "g", id=0)
    client.xreadgroup("g", "c", {"x": ">"})
    assert client.xpending("x", "g")["consumers"] == [{"name": "c", "pending": 1}]
    assert client.xinfo_stream("x")["first-entry"] == ("1-1", {"f": "v"})
    assert sorted(client.scan_iter(count=2)) == ["h", "l", "s", "x", "z"]


def test_redis_py_parses_the_servers_descriptions_of_itself(client):
    client.set("k", "v")
    assert client.info()["db0"]["keys"] == 1
    assert client.client_info()["lib-name"].startswith("redis-py")
    assert client.config_get("maxmemory") == {"maxmemory": "0"}
    assert client.command()["mset"]["step_count"] == 2
    assert "on" in client.acl_getuser("default")["flags"]
    assert client.memory_stats()["keys.count"] == 1


def test_redis_py_retries_a_watched_transaction(client):
    seen = []

    def double(pipeline):
        seen.append(int(pipeline.get("n")))
        if len(seen) == 1:
            client.set("n", 5)
        pipeline.multi()
        pipeline.set("n", seen[-1] * 2)

    client.set("n", 1)
    client.transaction(double, "n")
    assert (seen, client.get("n")) == ([1, 5], "10")


def test_redis_py_locks_exclude_extend_and_release(client):
    with client.lock("job", timeout=100) as held:
        assert not client.lock("job").acquire(blocking=False)
        held.extend(1000)
        assert client.ttl("job") > 1000
    assert client.lock("job").acquire(blocking=False)


@contextmanager
def announcing_7_4(nodes):
    """redis-py refuses to cache from any server that calls itself older, Redis 7.2 included."""
    _, usual = nodes[0].call("CONFIG", "GET", "announce-redis-version")
    for each in nodes:
        each.call("CONFIG", "SET", "announce-redis-version", "7.4.0")
    try:
        yield
    finally:
        for each in nodes:
            each.call("CONFIG", "SET", "announce-redis-version", usual)


def check_caching(caching, owner):
    owner.call("SET", "k", "old")
    assert caching.get("k") == b"old"
    owner.call("CONFIG", "RESETSTAT")
    assert caching.get("k") == b"old"
    assert b"cmdstat_get" not in owner.call("INFO", "commandstats")
    owner.call("SET", "k", "new")
    wait_for(lambda: caching.get("k") == b"new")


def test_redis_py_caches_until_told_of_a_change(single):
    options = {"protocol": 3, "cache_config": CacheConfig()}
    with announcing_7_4([single]), redis.Redis.from_url(single.url, **options) as caching:
        check_caching(caching, single)


def test_redis_py_caches_in_a_cluster_until_told_of_a_change(cluster):
    options = {"protocol": 3, "cache_config": CacheConfig()}
    with announcing_7_4(cluster.nodes), redis.RedisCluster.from_url(cluster.url, **options) as caching:
        check_caching(caching, cluster.primary_for("k"))


def test_redis_py_asyncio_blocks_and_subscribes(single, protocol):
    async def scenario():
        async with redis.asyncio.from_url(single.url, protocol=protocol) as client, client.pubsub() as news:
            popped, _ = await asyncio.gather(
                client.blpop(["queue"], DEADLINE_S), client.rpush("queue", "job")
            )
            assert list(popped) == [b"queue", b"job"]
            await news.subscribe("news")
            assert (await news.get_message(timeout=DEADLINE_S))["type"] == "subscribe"
            await client.publish("news", "hello")
            assert (await news.get_message(timeout=DEADLINE_S))["data"] == b"hello"

    asyncio.run(scenario())


def test_redis_py_spreads_keys_scripts_and_messages_over_a_cluster(cluster, protocol):
    values = {f"py{protocol}:{number}": b"%d" % number for number in range(200)}
    with redis.RedisCluster.from_url(cluster.url, protocol=protocol) as client:
        client.mset_nonatomic(values)
        assert client.mget_nonatomic(list(values)) == list(values.values())
        assert {key.decode() for key in client.scan_iter(f"py{protocol}:*")} == set(values)
        sha = client.script_load("return redis.call('GET', KEYS[1])")
        assert [client.evalsha(sha, 1, key) for key in values] == list(values.values())
        with client.lock(f"lock{protocol}", timeout=100), client.pubsub() as news:
            news.ssubscribe("news")
            wait_for(lambda: client.spublish("news", "hello"))
            wait_for(lambda: (news.get_sharded_message() or {}).get("data") == b"hello")


def test_glide_runs_batches_and_scripts(single):
    address = glide.NodeAddress(single.host, single.port)
    settings = glide.GlideClientConfiguration([address], request_timeout=DEADLINE_S * 1000)
    client = glide.GlideClient.create(settings)
    try:
        batch = glide.Batch(is_atomic=True).set("n", "1").incr("n").hset("h", {"f": "v"}).hgetall("h")
        assert client.exec(batch, raise_on_error=True) == ["OK", 2, 1, {b"f": b"v"}]
        assert client.invoke_script(glide.Script("return redis.call('INCR', KEYS[1])"), keys=["n"]) == 3
    finally:
        client.close()


def test_glide_splits_commands_over_a_cluster(cluster):
    addresses = [glide.NodeAddress(each.host, each.port) for each in cluster.nodes]
    settings = glide.GlideClusterClientConfiguration(addresses, request_timeout=DEADLINE_S * 1000)
    client = glide.GlideClusterClient.create(settings)
    try:
        values = {f"glide:{number}": b"%d" % number for number in range(50)}
        assert client.mset(values) == "OK"
        assert client.mget(list(values)) == list(values.values())
        assert client.delete(list(values)) == 50
    finally:
        client.close()
