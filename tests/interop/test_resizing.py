"""Clients with default settings see no error while a cluster grows to five shards and shrinks back."""

import os
import warnings

import pytest
import redis

from slotwise import testing
from slotwise.testing.nodes import started_fleet
from tests.interop.conftest import assert_no_internal_errors
from tests.support.rig import admin
from tests.support.waiting import wait_for

CLIENTS = {"redis_py": "workload.py", "glide": "workload.py", "ioredis": "workload.js"}
TAGS = 97  # As in those programs.
CALM_MS = 30_000  # No stall of a loaded machine may pass for a failure.
CONFIG = {"cluster-node-timeout": CALM_MS}


def allowance_for_load():
    """valkey-glide gives a request 250 ms, which a machine that is busy with other work misses by itself."""
    if os.getloadavg()[0] <= os.cpu_count():
        return {}
    warnings.warn("this machine is busy, so valkey-glide gets a longer request timeout", stacklevel=1)
    return {"GLIDE_TIMEOUT_MS": "5000"}


def rounds(program):
    return sum(map(str.isdigit, program.output().splitlines()))


def errors(program):
    return [line for line in program.output().splitlines() if line.startswith("error")]


def visit_every_tag(programs):
    for name, goal in {name: rounds(program) + TAGS for name, program in programs.items()}.items():
        wait_for(lambda name=name, goal=goal: rounds(programs[name]) >= goal or errors(programs[name]), name)


@pytest.mark.timeout(600)
@pytest.mark.filterwarnings("default:this machine is busy")
def test_clients_see_no_error_and_lose_no_write_while_the_cluster_grows_and_shrinks(launch, tmp_path):
    variables = allowance_for_load()
    with (
        testing.cluster(down_after_ms=CALM_MS, config=CONFIG) as cluster,
        started_fleet(4, 0, CONFIG, None, in_cluster=True) as (_, spares, _),
    ):
        seed, added = cluster.nodes[0], [str(each.server.address) for each in spares]

        def operate(*words):
            sentinels = ",".join(str(each.server.address) for each in cluster.sentinels)
            result = admin(*words, "--cluster", seed.server.address, "--sentinels", sentinels, "--json")
            assert all(moved["atomic"] for moved in result.get("moved", ()))
            return result

        programs = {name: launch(program, name, seed.port, **variables) for name, program in CLIENTS.items()}
        visit_every_tag(programs)
        for primary, replica in (added[:2], added[2:]):
            operate("add-node", primary)
            operate("add-node", replica, "--replica-of", primary)
        operate("rebalance")
        assert all(each.call("DBSIZE") for each in spares[::2])
        assert [len(each["watches"]) for each in operate("status")["sentinels"]] == [5] * 3
        visit_every_tag(programs)
        for address in added:
            operate("del-node", address)
        visit_every_tag(programs)
        assert [len(each["watches"]) for each in operate("status")["sentinels"]] == [3] * 3

        (tmp_path / "stop").touch()
        for program in programs.values():
            program.finish()
        assert {name: errors(program) for name, program in programs.items()} == {name: [] for name in CLIENTS}
        expected = {
            f"{{{name}:{tag}}}{letter}": b"%d" % len(range(tag, rounds(program), TAGS))
            for name, program in programs.items()
            for tag in range(TAGS)
            for letter in "abcdef"
        }
        with redis.RedisCluster(seed.host, seed.port) as client:
            assert client.mget_nonatomic(list(expected)) == list(expected.values())
        operate("check")
        assert_no_internal_errors(cluster.nodes + cluster.sentinels + spares)
