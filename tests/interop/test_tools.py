import http.client
import subprocess

import pytest

from tests.support.ports import reserve_ports
from tests.support.resp import pack
from tests.support.servers import require_program
from tests.support.waiting import DEADLINE_S, wait_for


@pytest.fixture
def cli(single):
    def run(*options, given=b""):
        command = [
            require_program("redis-cli"),
            "-h",
            single.host,
            "-p",
            str(single.port),
            *map(str, options),
        ]
        return subprocess.run(command, input=given, capture_output=True, check=True).stdout.decode()

    return run


@pytest.fixture
def filled(cli):
    writes = [pack("SET", f"key:{number}", "x" * number) for number in range(1000)]
    writes += map(
        pack, ["RPUSH list a b c", "HSET hash f v", "SADD set a b", "ZADD zset 1 a", "XADD stream 1 f v"]
    )
    writes.append(pack("XGROUP CREATE stream group 0"))
    assert "errors: 0, replies: 1006" in cli("--pipe", given=b"".join(writes))


def test_redis_cli_scans_what_it_piped_in(cli, filled):
    assert set(cli("--scan", "--pattern", "key:*").split()) == {f"key:{number}" for number in range(1000)}


def test_redis_cli_finds_the_biggest_key_of_each_type(cli, filled):
    report = cli("--bigkeys")
    for finding in ["key:999\"' has 999 bytes", "list\"' has 3 items", "stream\"' has 1 entries"]:
        assert finding in report


def test_redis_cli_fetches_a_snapshot_that_redis_accepts(cli, filled, tmp_path):
    cli("--rdb", tmp_path / "dump.rdb")
    check = [require_program("redis-check-rdb"), tmp_path / "dump.rdb"]
    assert "1005 keys read" in subprocess.run(check, capture_output=True, text=True, check=True).stdout


def test_the_prometheus_exporter_reads_its_metrics(single, filled, launch):
    port = reserve_ports()
    exporter = launch(
        "prometheus-redis-exporter",
        *("-redis.addr", single.url, "-web.listen-address", f"127.0.0.1:{port}"),
        *(
            "-check-keys",
            "list",
            "-check-streams",
            "stream",
            "-export-client-list",
            "-include-system-metrics",
        ),
    )

    def scrape():
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=DEADLINE_S)
        connection.request("GET", "/metrics")
        with connection.getresponse() as response:
            lines = response.read().decode().splitlines()
        connection.close()
        return dict(line.rsplit(" ", 1) for line in lines if not line.startswith("#"))

    metrics = wait_for(scrape, ignoring=OSError)
    assert metrics["redis_up"] == "1"
    assert metrics['redis_exporter_last_scrape_error{err=""}'] == "0"
    assert metrics['redis_db_keys{db="db0"}'] == "1005"
    assert metrics['redis_key_size{db="db0",key="list"}'] == "3"
    assert metrics['redis_stream_groups{db="db0",stream="stream"}'] == "1"
    for name in ['redis_commands_total{cmd="set"}', "redis_memory_used_bytes", "redis_config_maxclients"]:
        assert float(metrics[name]) > 0
    assert any(name.startswith("redis_connected_clients_details") for name in metrics)
    assert "level=error" not in exporter.output()
