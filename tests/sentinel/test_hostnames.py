"""Primaries that are watched by host name, while the resolver hangs or forgets the name."""

import sys

from tests.faults.detection import QUICK_DOWN_AFTER_MS, quick_sentinels, set_down_after
from tests.support.sentinels import start_replicated, start_sentinels, view_of, wait_for_primary, watch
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
