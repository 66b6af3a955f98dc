"""Request rates for scripts, streams, bitmaps and HyperLogLog, as shares of Redis's in the same run."""

import argparse
import json

from benchmarks.harness import print_table, redis_benchmark, scratch_servers

DOCUMENT = json.dumps({"id": 12345, "name": "a job", "tags": ["x", "y", "z"], "options": {"retries": 3}})
SCRIPTS = {
    "EVALSHA, no calls": "return 1",
    "EVALSHA, one GET": "return redis.call('GET', KEYS[1])",
    "EVALSHA, rate limiter": """
        local count = redis.call('INCR', KEYS[1])
        if count == 1 then redis.call('PEXPIRE', KEYS[1], 60000) end
        return {count, redis.call('PTTL', KEYS[1])}""",
    "EVALSHA, cjson both ways": f"return cjson.encode(cjson.decode([==[{DOCUMENT}]==]))",
    "EVALSHA, cmsgpack both ways": "return cmsgpack.unpack(cmsgpack.pack({12345, 'a job', {retries = 3}}))",
}
COMMANDS = {
    "XADD, capped": "XADD stream MAXLEN ~ 100000 * field value",
    "XRANGE, 10 entries": "XRANGE stream - + COUNT 10",
    "XREADGROUP, 1 entry": "XREADGROUP GROUP group consumer COUNT 1 STREAMS stream >",
    "SETBIT": "SETBIT bitmap 100000 1",
    "PFADD": "PFADD counter __rand_int__",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--requests", type=int, default=60_000)
    count = parser.parse_args().requests
    with scratch_servers() as servers:
        pair = [servers.start(), servers.start(kind="redis")]
        requests = {}
        for server in pair:
            server.call("XGROUP CREATE stream group 0 MKSTREAM")
            for name, script in SCRIPTS.items():
                sha = server.call("SCRIPT", "LOAD", script).decode()
                requests[name] = ["EVALSHA", sha, "1", "key"]
        requests |= {name: command.split() for name, command in COMMANDS.items()}
        rows = []
        for name, request in requests.items():
            ours, theirs = (redis_benchmark(server, count, 1, *request).rate for server in pair)
            rows.append([name, f"{ours:,.0f}", f"{theirs:,.0f}", f"{ours / theirs:.2f}"])
    print_table(["Request", "Slotwise, per second", "Redis 7.0, per second", "Share"], rows)


if __name__ == "__main__":
    main()
