"""Host names, passwords, scripts and published addresses, with real processes."""

import json
import sys

import pytest
import redis

from tests.faults.detection import QUICK_DOWN_AFTER_MS, quick_sentinels, set_down_after
from tests.support.certificates import Certificates
from tests.support.ports import reserve_ports
from tests.support.resp import RespClient
from tests.support.sentinels import (
    NAME,
    as_dict,
    prepare_sentinel,
    replicas_of,
    start_replicated,
    start_sentinels,
    view_of,
    wait_for_primary,
    watch,
)
from tests.support.waiting import wait_for

# A sentinel whose resolver knows `db.test` only while the file `dns` says "up", and hangs on "slow".
WITH_FAKE_DNS = """
import pathlib, socket, time
from sentinel.main import main
real = socket.getaddrinfo
def fake(host, *args, **kwargs):
    if host != "db.test":
        return real(host, *args, **kwargs)
    state = pathlib.Path("dns").read_text()
    if state == "slow":
        pathlib.Path("asked").touch()
        time.sleep(600)
    if state != "up":
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
    return real("127.0.0.1", *args, **kwargs)
socket.getaddrinfo = fake
main()
"""


def watch_by_name(servers):
    primary, replica = start_replicated(servers, "valkey")
    config = "sentinel resolve-hostnames yes\nsentinel announce-hostnames yes"
    (sentinel,) = start_sentinels(servers, ["slotwise"], config, [sys.executable, "-c", WITH_FAKE_DNS])
    (sentinel.folder / "dns").write_text("up")
    watch([sentinel], primary, 1, host="db.test")
    assert view_of(sentinel)["ip"] == "db.test"
    return primary, replica, sentinel


def test_a_lookup_that_hangs_delays_neither_replies_nor_the_failover(servers):
    primary, replica, sentinel = watch_by_name(servers)
    (sentinel.folder / "dns").write_text("slow")
    sentinel.connect().send("SENTINEL MONITOR other db.test 1 1")
    wait_for((sentinel.folder / "asked").exists)
    primary.kill()
    with quick_sentinels([sentinel]):
        wait_for_primary([sentinel], [replica])
    assert "+tilt" not in sentinel.log()


def test_a_primary_whose_name_has_vanished_is_failed_over_even_by_a_restarted_sentinel(servers):
    primary, replica, sentinel = watch_by_name(servers)
    set_down_after([sentinel], QUICK_DOWN_AFTER_MS)
    sentinel.kill()
    primary.kill()
    (sentinel.folder / "dns").write_text("gone")
    wait_for_primary([sentinel.start()], [replica])
    assert "hostname" in sentinel.call("SENTINEL MONITOR other db.test 1 1").message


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


def write_script(path, exit_status=0):
    path.write_text(
        f"#!{sys.executable} -S\nimport json, sys\n"
        "print(json.dumps(sys.argv[1:]), file=open(sys.argv[0] + '.calls', 'a'), flush=True)\n"
        f"sys.exit({exit_status})"
    )
    path.chmod(0o755)
    calls = path.with_suffix(".calls")
    calls.touch()
    return lambda: [json.loads(line) for line in calls.read_text().splitlines()]


def test_scripts_get_events_as_arguments_that_no_shell_has_read(servers, tmp_path):
    primary, replica = start_replicated(servers, "valkey")
    (sentinel,) = start_sentinels(servers, ["slotwise"], "sentinel deny-scripts-reconfig no")
    notified, reconfigured = write_script(tmp_path / "notify"), write_script(tmp_path / "reconfigure")
    name = "$(id);`id`"
    scripts = ("notification-script", tmp_path / "notify", "client-reconfig-script", tmp_path / "reconfigure")
    watch([sentinel], primary, 1, name, settings=scripts)
    primary.kill()
    addresses = ["127.0.0.1", str(primary.port), "127.0.0.1", str(replica.port)]
    with quick_sentinels([sentinel], name):
        assert wait_for(reconfigured) == [[name, "leader", "start", *addresses]]
    wait_for(lambda: ["+switch-master", " ".join([name, *addresses])] in notified())


def test_a_script_that_exits_with_1_is_tried_ten_times(servers, tmp_path):
    (sentinel,) = start_sentinels(servers, ["slotwise"], "sentinel deny-scripts-reconfig no")
    calls = write_script(tmp_path / "notify", exit_status=1)
    sentinel.call("SENTINEL DEBUG script-retry-delay 1 default-down-after 600000")
    sentinel.call("SENTINEL", "MONITOR", NAME, "127.0.0.1", reserve_ports(), 1)
    sentinel.call("SENTINEL", "SET", NAME, "notification-script", tmp_path / "notify")
    wait_for(lambda: "-script-error" in sentinel.log())
    assert len(calls()) == 10
    assert sentinel.call("SENTINEL PENDING-SCRIPTS") == []


def test_clients_of_the_published_port_get_published_addresses(servers):
    primary, replica = start_replicated(servers)
    for number, node in enumerate((primary, replica), 1):
        node.call("CONFIG", "SET", "published-address", f"outside.test:{number}")
    port = reserve_ports()
    sentinel = prepare_sentinel(servers, f"published-port {port}").start()
    other = prepare_sentinel(servers, "published-address outside.test:3").start()
    watch([sentinel, other], primary, 1)
    with RespClient(port) as outsider:
        assert outsider("SENTINEL", "GET-MASTER-ADDR-BY-NAME", NAME) == [b"outside.test", b"1"]
        assert as_dict(outsider("SENTINEL", "REPLICAS", NAME)[0])["port"] == "2"
        wait_for(lambda: as_dict(outsider("SENTINEL", "SENTINELS", NAME)[0])["port"] == "3")
        assert list(replicas_of(sentinel)) == [replica.port]
        outsider("SUBSCRIBE +switch-master")
        primary.kill()
        with quick_sentinels([sentinel, other]):
            assert outsider.read()[2] == f"{NAME} outside.test 1 outside.test 2".encode()
