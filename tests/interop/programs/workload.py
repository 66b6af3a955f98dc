"""Usage: workload.py CLIENT PORT

Runs multi-key commands, transactions and scripts over many slots, through one client with its default
settings, until a file called `stop` appears. It prints the number of each round that went as it should, and
anything else as an error. workload.js does the same.
"""

import os
import sys
import time
from pathlib import Path

import redis

HOST = "127.0.0.1"
TAGS = 97
ROUNDS = 100_000
PAUSE_S = 0.005
ADD_TO_BOTH = "redis.call('INCR', KEYS[1]) return redis.call('INCR', KEYS[2])"


def redis_py(port):
    client = redis.RedisCluster(HOST, port)
    script = client.register_script(ADD_TO_BOTH)

    def transact(first, second):
        return client.pipeline(transaction=True).incr(first).incr(second).execute()

    return client, transact, script


def glide(port):
    import glide_sync

    timeout_ms = int(os.environ.get("GLIDE_TIMEOUT_MS", 0)) or None
    addresses = [glide_sync.NodeAddress(HOST, port)]
    settings = glide_sync.GlideClusterClientConfiguration(addresses, request_timeout=timeout_ms)
    client, script = glide_sync.GlideClusterClient.create(settings), glide_sync.Script(ADD_TO_BOTH)

    def transact(first, second):
        batch = glide_sync.ClusterBatch(is_atomic=True).incr(first).incr(second)
        return client.exec(batch, raise_on_error=True)

    return client, transact, lambda keys: client.invoke_script(script, keys=keys)


if __name__ == "__main__":
    name, port = sys.argv[1:]
    client, transact, run_script = globals()[name](int(port))
    for number in range(ROUNDS):
        if Path("stop").exists():
            break
        visit, tag = divmod(number, TAGS)
        a, b, c, d, e, f = (f"{{{name}:{tag}}}{letter}" for letter in "abcdef")
        try:
            before = [int(value or 0) for value in client.mget([a, b])]
            client.mset({a: str(visit + 1), b: str(visit + 1)})
            seen = [*before, *transact(c, d), run_script([e, f])]
            print(number if seen == [visit] * 2 + [visit + 1] * 3 else f"error: {a} gave {seen}", flush=True)
        except Exception as error:
            print(f"error: {a}: {error!r}", flush=True)
        time.sleep(PAUSE_S)
