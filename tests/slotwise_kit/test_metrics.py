import socket
from http.client import HTTPConnection

import pytest
from prometheus_client.parser import text_string_to_metric_families

from slotwise_kit.metrics.endpoint import MAX_CONNECTIONS, MAX_REQUEST_BYTES
from slotwise_kit.metrics.names import exposition
from tests.support.ports import reserve_ports
from tests.support.waiting import DEADLINE_S


def samples_in(page):
    """Values by the metric's name and its labels' values."""
    families = text_string_to_metric_families(page.decode())
    return {(each.name, *each.labels.values()): each.value for family in families for each in family.samples}


def fetch(port, method="GET", path="/metrics", **headers):
    connection = HTTPConnection("127.0.0.1", port, timeout=DEADLINE_S)
    connection.request(method, path, headers=headers)
    response = connection.getresponse()
    return response.status, response.read()


@pytest.fixture(scope="module")
def port():
    return reserve_ports()


@pytest.fixture(scope="module")
def server(module_servers, port):
    return module_servers.start("--metrics-port", port)


def test_a_scrape_shows_what_the_node_did(server, port):
    for request in ("SET a 1 EX 99", "SET b 1", "GET c", "LPUSH a x"):
        server.call(request)
    status, page = fetch(port)
    samples = samples_in(page)
    assert status == 200
    assert (samples["redis_db_keys", "db0"], samples["redis_db_keys_expiring", "db0"]) == (2, 1)
    assert (samples["redis_commands_total", "set"], samples["redis_errors_total", "WRONGTYPE"]) == (2, 1)
    assert (samples["redis_keyspace_misses_total",], samples["redis_rdb_last_bgsave_status",]) == (1, 1)
    assert b"# TYPE redis_commands_total counter" in page


def test_anything_but_a_scrape_is_refused(server, port):
    assert fetch(port, path="/")[0] == 404
    assert fetch(port, "POST")[0] == 405
    assert fetch(port, "HEAD", "/metrics?x=1") == (200, b"")
    assert fetch(port, padding="x" * MAX_REQUEST_BYTES)[0] == 431
    with socket.create_connection(("127.0.0.1", port), DEADLINE_S) as sock:
        sock.sendall(b"FLUSHALL\r\n\r\n")
        assert sock.recv(100).startswith(b"HTTP/1.1 400")


def test_connections_that_say_nothing_give_way_to_a_scraper(server, port):
    silent = [socket.create_connection(("127.0.0.1", port), DEADLINE_S) for _ in range(MAX_CONNECTIONS)]
    assert fetch(port)[0] == 200
    assert silent[0].recv(1) == b""
    for sock in silent:
        sock.close()


def test_the_endpoint_is_off_until_asked_for_and_can_be_turned_off_again(servers):
    server, port = servers.start(), reserve_ports()
    assert server.call("CONFIG GET metrics-port metrics-bind")[1::2] == [b"0", b"127.0.0.1"]
    server.call(f"CONFIG SET metrics-port {port}")
    assert samples_in(fetch(port)[1])["redis_up",] == 1
    server.call("CONFIG SET metrics-port 0")
    with pytest.raises(ConnectionRefusedError):
        fetch(port)


def test_a_users_text_stays_inside_its_label():
    page = exposition(
        {
            'errorstat_a"} 9\udcff': "count=1",
            "master0": "name=m,status=ok\n,status=odown,address=h:1,slaves=2,sentinels=3",
        }
    )
    samples = samples_in(page)
    assert samples["redis_errors_total", 'a"} 9\\xff'] == 1
    assert samples["redis_sentinel_master_status", "h:1", "m,status=ok\\x0a"] == 0
