"""Request rates of Slotwise, Redis and Valkey, which take turns within each round.

python -m benchmarks.speed [--rounds 3] [--only commands|workloads|features] [--chart docs/speed.svg]
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from statistics import geometric_mean, median

from benchmarks.chart import ratio_chart
from benchmarks.harness import NAMES, Run, print_table, redis_benchmark, scratch_servers
from tests.support.servers import Server, Servers
from tests.support.waiting import wait_for

COMMANDS = ("set", "get", "incr", "lpush", "rpop", "sadd", "hset", "zadd", "lrange_100", "mset")
REQUESTS = {1: 100_000, 16: 800_000}
HEAVY_SHARE = {"lrange_100": 0.15, "mset": 0.3}  # Fewer requests, so that every run takes about as long.
SUBSCRIBERS = 20
SCRIPT = "redis.call('SET', KEYS[1], ARGV[1]) return redis.call('GET', KEYS[1])"
COLUMNS = [*NAMES.values(), "Ratio to Redis", "p50 ms", "p99 ms", "CPU µs per request"]


def medians(servers: dict[str, Server], rounds: int, run: Callable[[Server], Run]) -> dict[str, Run]:
    runs = [{name: run(server) for name, server in servers.items()} for _ in range(rounds)]
    return {name: Run(*map(median, zip(*(each[name] for each in runs), strict=True))) for name in servers}


def cells(runs: dict[str, Run]) -> list[str]:
    ours, theirs = runs["slotwise"], runs["redis"]
    return [
        *(f"{runs[kind].rate:,.0f}" for kind in NAMES),
        f"{ours.rate / theirs.rate:.2f}",
        f"{ours.p50_ms:.2f} / {theirs.p50_ms:.2f}",
        f"{ours.p99_ms:.2f} / {theirs.p99_ms:.2f}",
        f"{ours.cpu_us:.2f} / {theirs.cpu_us:.2f}",
    ]


def run_command(server: Server, name: str, depth: int) -> Run:
    requests = int(REQUESTS[depth] * HEAVY_SHARE.get(name, 1))
    if name != "lrange_100":
        return redis_benchmark(server, requests, depth, "-t", name)
    # `-t lrange_100` sends the same request, but would count the CPU time of filling the list as well.
    server.call("LPUSH", "mylist", *["xxx"] * 1000)
    return redis_benchmark(server, requests, depth, "LRANGE", "mylist", 0, 99)


def commands(rounds: int) -> dict[int, dict[str, float]]:
    """Print a table for each pipeline depth, and return the ratios."""
    ratios: dict[int, dict[str, float]] = {}
    for depth in REQUESTS:
        with scratch_servers() as started:
            servers = {kind: started.start(kind=kind) for kind in NAMES}
            results = {
                name.upper(): medians(servers, rounds, lambda server: run_command(server, name, depth))  # noqa: B023
                for name in COMMANDS
            }
        ratios[depth] = {name: runs["slotwise"].rate / runs["redis"].rate for name, runs in results.items()}
        mean = f"**{geometric_mean(ratios[depth].values()):.2f}**"
        rows = [[name, *cells(runs)] for name, runs in results.items()]
        print_table([f"Depth {depth}", *COLUMNS], [*rows, ["Geometric mean", "", "", "", mean, "", "", ""]])
    return ratios


def run_script(server: Server) -> Run:
    sha = server.call("SCRIPT", "LOAD", SCRIPT).decode()
    return redis_benchmark(server, 50_000, 1, "EVALSHA", sha, 1, "key:__rand_int__", "xxx")


def run_fan_out(server: Server) -> Run:
    """The subscribers read nothing meanwhile: all that is sent fits in their sockets."""
    for _ in range(SUBSCRIBERS):
        server.connect()("SUBSCRIBE news")
    run = redis_benchmark(server, 30_000, 1, "PUBLISH", "news", "xxx")
    server.close_clients()
    return run


def workloads(rounds: int) -> None:
    def sized(name: str, size: int, requests: int) -> Callable[[Server], Run]:
        return lambda server: redis_benchmark(server, requests, 1, "-t", name, "-d", size, keys=1000)

    cases = {
        "SET 1 KB": sized("set", 1000, 80_000),
        "GET 1 KB": sized("get", 1000, 80_000),
        "SET 100 KB": sized("set", 100_000, 15_000),
        "GET 100 KB": sized("get", 100_000, 15_000),
        "EVALSHA, two calls": run_script,
        f"PUBLISH to {SUBSCRIBERS}": run_fan_out,
    }
    with scratch_servers() as started:
        servers = {kind: started.start(kind=kind) for kind in NAMES}
        rows = [[name, *cells(medians(servers, rounds, run))] for name, run in cases.items()]
    print_table(["Depth 1", *COLUMNS], rows)


def feature_servers(started: Servers, kind: str) -> dict[str, Server]:
    clustered = started.start("--cluster-enabled", "yes", kind=kind)
    clustered.call("CLUSTER ADDSLOTSRANGE 0 16383")
    primary = started.start("--repl-diskless-sync-delay", 0, kind=kind)
    replica = started.start("--replicaof", "127.0.0.1", primary.port, kind=kind)
    wait_for(lambda: replica.info("replication")["master_link_status"] == "up")
    wait_for(lambda: b"cluster_state:ok" in clustered.call("CLUSTER INFO"))
    return {
        "Single node": started.start(kind=kind),
        "Cluster mode": clustered,
        "AOF everysec": started.start("--appendonly", "yes", "--auto-aof-rewrite-percentage", 0, kind=kind),
        "One replica": primary,
    }


def features(rounds: int) -> None:
    """What each feature takes of the SET rate that the primary's CPU time would allow."""
    with scratch_servers() as started:
        servers = {
            f"{kind}/{name}": server
            for kind in NAMES
            for name, server in feature_servers(started, kind).items()
        }
        # The differences are small beside the machine's drift, so these take more rounds. Shorter runs
        # would flatter the features: each starts with cold caches, which costs every set-up the same.
        runs = medians(servers, 3 * rounds, lambda server: run_command(server, "set", 16))
    rows: dict[str, list[str]] = {}
    for label, run in runs.items():
        kind, name = label.split("/")
        cost = 1 - runs[f"{kind}/Single node"].cpu_us / run.cpu_us
        rows.setdefault(name, [name]).append(f"{run.cpu_us:.2f} µs" + (f", {cost:.0%}" if cost else ""))
    print_table(["SET at depth 16: CPU time, cost", *NAMES.values()], rows.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", choices=["commands", "workloads", "features"])
    parser.add_argument("--chart", type=Path, default=Path("docs/speed.svg"))
    options = parser.parse_args()
    if options.only in (None, "commands"):
        ratios = commands(options.rounds)
        options.chart.write_text(ratio_chart({"No pipelining": ratios[1], "Pipeline depth 16": ratios[16]}))
    if options.only in (None, "workloads"):
        workloads(options.rounds)
    if options.only in (None, "features"):
        features(options.rounds)


if __name__ == "__main__":
    main()
