import pytest

from node.store.keyspace import Keyspace
from node.store.usage import Usage
from node.store.victims import Victims
from slotwise_kit.cluster.slots import key_slot
from slotwise_kit.resp.info import parse_info
from tests.support.resp import Error, pack
from tests.support.waiting import wait_for

LIMIT = 400_000
BATCH = 10
VALUE = "x" * 1000
EVICTING = [f"{scope}-{how}" for scope in ("allkeys", "volatile") for how in ("lru", "lfu", "random")]


@pytest.fixture(scope="module")
def shared(module_servers):
    return module_servers.start("--maxmemory", LIMIT, "--maxmemory-eviction-tenacity", 100)


@pytest.fixture
def client(shared):
    shared.call("FLUSHALL")
    yield shared.connect()
    shared.close_clients()


def fill(client, prefix, count, options=""):
    replies = []
    for start in range(0, count, BATCH):
        keys = [f"{prefix}{number}" for number in range(start, start + BATCH)]
        client.sock.sendall(b"".join(pack("SET", key, VALUE, *options.split()) for key in keys))
        replies += [client.read() for _ in keys]
    return replies


def survivors(client, prefix, count):
    return client("TOUCH", *(f"{prefix}{number}" for number in range(count)))


@pytest.mark.parametrize("policy", [*EVICTING, "volatile-ttl"])
def test_each_policy_keeps_to_the_limit_and_to_its_keys(shared, client, policy):
    client(f"CONFIG SET maxmemory-policy {policy}")
    fill(client, "lasting", 100)
    assert set(fill(client, "passing", 700, "EX 999")) == {"OK"}
    assert LIMIT * 0.9 < int(shared.info("memory")["used_memory"]) <= LIMIT
    assert (survivors(client, "lasting", 100) == 100) == policy.startswith("volatile")


@pytest.mark.parametrize("policy", ["noeviction", "volatile-lru"])
def test_with_nothing_to_evict_writes_fail_but_reads_and_deletes_work(client, policy):
    client(f"CONFIG SET maxmemory-policy {policy}")
    assert fill(client, "k", 400)[-1] == Error("OOM command not allowed when used memory > 'maxmemory'.")
    assert client("STRLEN k0") == 1000
    assert client("DEL", *(f"k{number}" for number in range(20))) == 20
    assert client("SET k v") == "OK"


@pytest.mark.parametrize("slot_of", [None, key_slot])
@pytest.mark.parametrize("policy", ["allkeys-lru", "allkeys-lfu", "volatile-ttl"])
def test_the_keys_worth_keeping_outlast_the_rest_even_in_a_database_of_their_own(policy, slot_of):
    keyspace = Keyspace(2, slot_of)
    keyspace.set_usage(Usage(0, policy.endswith("lfu"), lambda: keyspace.now_ms))
    cold, hot = keyspace.databases
    for db, count, deadline_ms in ((cold, 900, 5000), (hot, 100, 9000)):
        for number in range(count):
            db.put(b"%d" % number, b"v", b"set", deadline_ms)
    keyspace.now_ms = 1000
    for key in list(hot.all_keys()):
        hot.lookup_read(key)
    victims = Victims(keyspace, policy, samples=5)
    for _ in range(800):
        db, key = victims.next()
        db.delete(key)
    assert (cold.key_count(), hot.key_count()) == (100, 100)


def test_large_writes_cannot_outrun_the_eviction_of_small_keys(client):
    client("CONFIG SET maxmemory-policy allkeys-lru maxmemory-eviction-tenacity 0")
    client("MSET", *range(4000))
    client.sock.sendall(
        b"".join(pack("SET", f"big{n}", "x" * 20_000) for n in range(10)) + pack("INFO memory")
    )
    *_, info = (client.read() for _ in range(11))
    client("CONFIG SET maxmemory-eviction-tenacity 100")
    assert int(parse_info(info)["used_memory_dataset"]) <= LIMIT


def test_a_few_large_cold_keys_do_not_take_many_small_hot_ones_along():
    keyspace = Keyspace(1)
    keyspace.set_usage(Usage(0, False, lambda: keyspace.now_ms))
    (db,) = keyspace.databases
    large, small = b"v" * 100_000, b"v" * 100
    for keyspace.now_ms in range(1, 3201):
        db.put(b"%d" % keyspace.now_ms, large if keyspace.now_ms <= 200 else small, b"set")
    # Batches follow the process's hash seed. One has about 20 cold keys: far more than its share of two,
    # yet fewer than the 32 that it would give up by count.
    victims = Victims(keyspace, "allkeys-lru", samples=12)
    for _ in range(40):
        _, key = victims.next()
        assert int(key) <= 200
        victims.note_freed(db.memory_of(key))
        db.delete(key)


def test_a_key_used_after_it_was_chosen_is_spared():
    keyspace = Keyspace(1)
    keyspace.set_usage(Usage(0, False, lambda: keyspace.now_ms))
    (db,) = keyspace.databases
    for keyspace.now_ms in range(1, 21):
        db.put(b"%d" % keyspace.now_ms, b"v", b"set")
    victims = Victims(keyspace, "allkeys-lru", samples=5)
    assert victims.next() == (db, b"1")
    db.lookup_read(b"2")
    assert victims.next() == (db, b"3")


def test_lowering_the_limit_evicts_unasked_and_replicas_follow(servers):
    primary = servers.start("--maxmemory-policy", "allkeys-random", "--repl-diskless-sync-delay", 0)
    replica = servers.start("--replicaof", "127.0.0.1", primary.port, "--maxmemory", 1)
    listener = primary.connect()
    fill(primary.connect(), "k", 300)
    wait_for(lambda: replica.call("DBSIZE") == 300)
    listener("SUBSCRIBE __keyevent@0__:evicted")
    primary.call("CONFIG SET notify-keyspace-events Ee maxmemory 200000")
    assert listener.read()[2].startswith(b"k")
    wait_for(lambda: primary.info("stats")["current_eviction_exceeded_time"] == "0")
    wait_for(lambda: set(replica.call("KEYS *")) == set(primary.call("KEYS *")))
    assert 0 < int(primary.info("stats")["evicted_keys"]) == 300 - replica.call("DBSIZE")


def test_output_for_a_stalled_replica_is_counted_but_evicts_nothing(servers):
    primary = servers.start(
        "--maxmemory", "2mb", "--maxmemory-policy", "allkeys-random", "--repl-diskless-sync-delay", 0
    )
    replica = servers.start("--replicaof", "127.0.0.1", primary.port)
    client = primary.connect()
    client("SET kept v")
    assert client("WAIT 1 0") == 1
    replica.pause()
    for _ in range(200):
        client("SET", "churned", "x" * 200_000)
    info = primary.info()
    assert 2_000_000 < int(info["mem_clients_slaves"]) <= int(info["mem_not_counted_for_evict"])
    assert info["evicted_keys"] == "0"


def test_used_memory_rises_and_falls_by_a_keys_usage(node):
    client = node.connect()
    for request in ("SET k v EX 99", "RPUSH k a b", "HSET k f v", "SADD k m", "ZADD k 1 m", "XADD k * f v"):
        client(request)
        assert int(node.info("memory")["used_memory_dataset"]) == client("MEMORY USAGE k") > 0
        client("DEL k")
        assert (node.info("memory")["used_memory_dataset"], client("MEMORY USAGE k")) == ("0", None)
