"""What is synced, and when. A `kill -9` cannot show that, so these nodes run with their syncs observed."""

import sys

from tests.support.datasets import AOF, last_increment, persistence, restart, wait_for_children
from tests.support.resp import pack
from tests.support.waiting import wait_for

# Each sync is slow, notes the file and its size in `synced`, and fails while the file `failing` exists.
OBSERVED_NODE = """
import errno, os, time
from node.main import main

def sync(fd):
    status = os.fstat(fd)
    time.sleep(0.02)
    if os.path.exists("failing"):
        raise OSError(errno.EIO, os.strerror(errno.EIO))
    with open("synced", "a") as record:
        print(status.st_ino, status.st_size, file=record)

os.fdatasync = sync
main()
"""


def start_observed(servers, policy):
    server = servers.prepare(*AOF, "--appendfsync", policy)
    server.command[:3] = [sys.executable, "-c", OBSERVED_NODE]
    return server.start()


def syncs(server):
    return (server.folder / "synced").read_text().splitlines()


def is_synced(server, path):
    status = path.stat()
    return f"{status.st_ino} {status.st_size}" in syncs(server)


def test_under_always_a_reply_follows_its_sync(servers):
    server = start_observed(servers, "always")
    client = server.connect()
    for _ in range(5):
        client("INCR n")
        assert is_synced(server, last_increment(server))


def test_clients_that_write_together_share_a_sync(servers):
    server = start_observed(servers, "always")
    clients = [server.connect() for _ in range(20)]
    assert all(client("PING") == "PONG" for client in clients)
    before = len(syncs(server))
    server.pause()
    for client in clients:
        client.sock.sendall(pack("INCR n"))
    server.resume()
    assert sorted(client.read() for client in clients) == list(range(1, 21))
    assert len(syncs(server)) - before <= 2


def test_under_everysec_the_log_is_synced_unasked(servers):
    server = start_observed(servers, "everysec")
    for _ in range(2):
        server.call("INCR n")
        wait_for(lambda: is_synced(server, last_increment(server)))


def test_under_no_the_log_is_still_synced_at_shutdown(servers):
    server = start_observed(servers, "no")
    server.call("INCR n")
    assert not is_synced(server, last_increment(server))
    assert server.stop() == 0
    assert is_synced(server, last_increment(server))


def test_after_a_failed_sync_writes_wait_for_a_rewrite(servers):
    server = start_observed(servers, "always")
    distrusted = last_increment(server)
    (server.folder / "failing").touch()
    writer = server.connect()
    writer.send("INCR n")
    assert writer.is_closed()
    wait_for(lambda: persistence(server, "aof_last_bgrewrite_status") == "err")
    assert server.call("INCR n").message == "MISCONF Errors writing to the AOF file: Input/output error"
    (server.folder / "failing").unlink()
    wait_for_children(server)
    assert server.call("INCR n") == 2
    assert not distrusted.exists()
    assert restart(server).call("GET n") == b"2"
