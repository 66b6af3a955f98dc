"""Failovers with passwords or TLS on the links to nodes and to other sentinels."""

import pytest
import redis

from tests.faults.detection import quick_sentinels
from tests.support.certificates import Certificates
from tests.support.ports import reserve_ports
from tests.support.sentinels import (
    NAME,
    prepare_sentinel,
    start_replicated,
    start_sentinels,
    view_of,
    wait_for_primary,
    watch,
)
from tests.support.waiting import wait_for


def test_sentinels_log_in_to_nodes_and_to_each_other(servers):
    primary, replica = start_replicated(servers, "valkey")
    for node in (replica, primary):
        node.call("ACL SETUSER watcher on >node-secret allchannels +@all")
        node.call("ACL SETUSER default -info -subscribe -publish -slaveof")
    access = "user default on nopass +@all -publish -sentinel|is-master-down-by-addr"
    access += "\nuser peer on >secret &* +@all"
    sentinels = start_sentinels(
        servers, config=f"{access}\nsentinel sentinel-user peer\nsentinel sentinel-pass secret"
    )
    watch(sentinels, primary, 1, settings=("auth-user", "watcher", "auth-pass", "node-secret"))
    primary.kill()
    with quick_sentinels(sentinels):
        wait_for_primary(sentinels, [replica])
    assert "secret" not in sentinels[0].log()


def test_a_failover_works_with_tls_on_every_link_and_strangers_are_refused(servers, tmp_path):
    certificates = Certificates(tmp_path / "ours")
    secure = [*certificates.server_flags(), "--tls-replication", "yes"]
    primary_port, replica_port, *sentinel_ports = (reserve_ports() for _ in range(4))
    primary = servers.start(*secure, "--tls-port", primary_port, kind="redis")
    following = ("--replicaof", "127.0.0.1", primary_port, "--replica-announce-port", replica_port)
    replica = servers.start(*secure, "--tls-port", replica_port, *following, kind="redis")
    primary.call("CONFIG SET repl-diskless-sync-delay 0")
    wait_for(lambda: replica.info()["master_link_status"] == "up")
    config = (
        f"sentinel monitor {NAME} 127.0.0.1 {primary_port} 2\nsentinel down-after-milliseconds {NAME} 1000"
    )
    sentinels = [
        prepare_sentinel(servers, config).start(*secure, "--tls-port", port) for port in sentinel_ports
    ]
    wait_for(
        lambda: all(
            view_of(each)["num-other-sentinels"] == view_of(each)["num-slaves"] == "1" for each in sentinels
        )
    )
    primary.kill()
    with redis.Redis("127.0.0.1", sentinel_ports[0], **certificates.client_options()) as client:
        wait_for(lambda: client.sentinel_master(NAME)["port"] == replica_port)
    stranger = Certificates(tmp_path / "theirs").client_options() | {"ssl_ca_certs": certificates.ca}
    with (
        redis.Redis("127.0.0.1", sentinel_ports[0], retry=None, **stranger) as client,
        pytest.raises(redis.ConnectionError),
    ):
        client.ping()
