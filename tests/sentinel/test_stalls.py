"""A primary that does not answer: busy, or stalled and then awake again."""

from pathlib import Path

import pytest

from tests.faults.detection import QUICK_DOWN_AFTER_MS, quick_sentinels
from tests.support.resp import Error
from tests.support.sentinels import primary_port, start_group
from tests.support.stalls import keep_silent_and_busy, start_endless_script, wait_until_busy
from tests.support.waiting import wait_for


def calls(node, command):
    counts = node.info("commandstats").get(f"cmdstat_{command}", "calls=0")
    return int(counts.split(",")[0].removeprefix("calls="))


def start_listening_group(servers, *arguments):
    group = start_group(servers, arguments=("--enable-debug-command", "yes", *arguments))
    wait_for(lambda: calls(group.primary, "pulse|listen") == 3)
    return group


def wait_until_told(node, watches):
    """Each sentinel says its down-after when it connects, and when that changes."""
    wait_for(lambda: calls(node, "pulse|watch") >= watches)


def outcome(client):
    try:
        return client.read()
    except ConnectionError:
        return None


def test_a_busy_primary_keeps_its_role_until_the_bound(servers):
    group = start_listening_group(servers)
    with quick_sentinels(group.sentinels):
        keep_silent_and_busy(group.primary, 3 * QUICK_DOWN_AFTER_MS)
    assert not any("+odown" in sentinel.log() for sentinel in group.sentinels)
    assert group.primary.call("SET k v") == "OK"

    assert group.primary.call("CONFIG SET max-busy-time 500") == "OK"
    with quick_sentinels(group.sentinels):
        start_endless_script(group.primary, 1_000_000)
        group.wait_for_failover()


@pytest.mark.parametrize("how", ["asleep", "paused while busy"])
def test_a_primary_that_does_no_work_is_replaced(servers, how):
    group = start_listening_group(servers, "--max-busy-time", 1_000_000)
    with quick_sentinels(group.sentinels):
        if how == "asleep":
            group.primary.connect().send("DEBUG SLEEP 100")
        else:
            start_endless_script(group.primary, 500)
            wait_until_busy(group.primary)
            group.primary.pause()
        group.wait_for_failover()


def test_a_replaced_primary_acknowledges_nothing_when_it_wakes(servers):
    group = start_listening_group(servers)
    clients = [group.primary.connect() for _ in range(5)]
    assert all(client("PING") == "PONG" for client in clients)
    with quick_sentinels(group.sentinels):
        wait_until_told(group.primary, 6)
        group.primary.pause()
        group.wait_for_failover()
    for client in clients:
        client.send("INCR count")
    group.primary.resume()
    refusal = Error("READONLY You can't write against a read only replica.")
    assert {outcome(client) for client in clients} <= {None, refusal}


def test_a_primary_that_was_not_replaced_goes_on_at_the_sentinels_word_or_at_the_bound(servers):
    group = start_listening_group(servers, "--stall-hold-timeout", 1_000_000)
    primary, client = group.primary, group.primary.connect()
    assert group.replicas[0].call("CONFIG SET replica-priority 0") == "OK"
    with quick_sentinels(group.sentinels):
        wait_until_told(primary, 6)
        assert client("DEBUG SLEEP 1.2") == "OK"
        assert client("SET k 1") == "OK"
        assert "Holding writes" in primary.log() and "still the primary" in primary.log()
        assert primary_port(group.sentinels[0]) == primary.port

        for sentinel in group.sentinels:
            sentinel.pause()
        assert client("CONFIG SET stall-hold-timeout 1500") == client("DEBUG SLEEP 1.2") == "OK"
        assert client("GET k") == b"1"
        assert client("SET k 2") == "OK"
        assert "No word came" in primary.log()
        for sentinel in group.sentinels:
            sentinel.resume()


def test_a_primary_asks_its_replicas_where_the_sentinels_would_not_understand(servers):
    group = start_group(servers, sentinel_kinds=["redis"], arguments=("--enable-debug-command", "yes"))
    primary, client = group.primary, group.primary.connect()
    wait_for(lambda: calls(primary, "subscribe") and calls(primary, "publish") > 1)
    assert client("CONFIG SET stall-hold-timeout 1000000") == "OK"
    assert client("DEBUG SLEEP 3.2") == "OK"
    assert client("SET k 1") == "OK"
    assert "still the primary" in primary.log()


def test_the_pulse_process_ends_with_its_node_and_bad_requests_are_refused(servers):
    node = servers.start()
    children = Path(f"/proc/{node.process.pid}/task/{node.process.pid}/children")
    assert node.call("PULSE WATCH id 0").message.startswith("ERR value is out of range")
    assert node.call("PULSE CONFIRM id token 3 2").message.startswith("ERR value is out of range")
    assert not children.exists() or not children.read_text()
    listener = node.connect()
    assert listener("PULSE LISTEN") == "OK"
    start_endless_script(node, 1_000_000)
    assert listener.sock.recv(1) == b"."
    node.kill()
    wait_for(lambda: not listener.sock.recv(1024))
