"""Shared steps for tests of primaries and replicas."""

import socket
import threading

from tests.support.ports import reserve_ports
from tests.support.waiting import wait_for

DEBUG = ("--enable-debug-command", "yes")


def start_primary(servers, *arguments, kind="slotwise"):
    return servers.start(*DEBUG, "--repl-diskless-sync-delay", 0, *arguments, kind=kind)


def start_replica(servers, primary, *arguments, kind="slotwise"):
    replica = start_primary(servers, "--replicaof", "127.0.0.1", primary.port, *arguments, kind=kind)
    wait_for_link(replica)
    return replica


def start_pair(servers, *arguments):
    primary = start_primary(servers, *arguments)
    return primary, start_replica(servers, primary, *arguments)


def wait_for_field(server, name, value):
    wait_for(lambda: server.info().get(name) == str(value), f"{name}:{value} on port {server.port}")


def wait_for_link(replica, status="up"):
    wait_for_field(replica, "master_link_status", status)


def wait_until_level(primary, *replicas):
    def position(server):
        info = server.info("replication")
        return info["master_replid"], info["master_repl_offset"], info.get("master_link_status", "up")

    for replica in replicas:
        wait_for(lambda replica=replica: position(replica) == position(primary), "the replica to catch up")


def assert_same_data(primary, *replicas):
    wait_until_level(primary, *replicas)
    for replica in replicas:
        assert replica.call("DEBUG DIGEST") == primary.call("DEBUG DIGEST")


def sync_counts(primary):
    """Full syncs, and partial ones."""
    info = primary.info("stats")
    return int(info["sync_full"]), int(info["sync_partial_ok"])


def fill(server, count, value_bytes=10, prefix="key"):
    with server.client().pipeline(transaction=False) as pipeline:
        for number in range(count):
            pipeline.set(f"{prefix}:{number}", b"%*d" % (value_bytes, number))
        pipeline.execute()


class ScriptedPrimary:
    """Accepts one replica at a time, says yes to its handshake, and leaves the rest to the test."""

    def __init__(self):
        self.port = reserve_ports()
        self._listener = socket.create_server(("127.0.0.1", self.port))
        self._listener.settimeout(40)
        self.connection = None

    def accept_psync(self):
        """Return the arguments of PSYNC."""
        self.hang_up()
        self.connection = self._listener.accept()[0]
        self.connection.settimeout(40)
        with self.connection.makefile("rb") as lines:
            while True:
                words = [
                    lines.readline() and lines.readline().strip() for _ in range(int(lines.readline()[1:]))
                ]
                if words[0] == b"PSYNC":
                    return words[1:]
                self.connection.sendall(b"+OK\r\n")

    def send(self, data):
        self.connection.sendall(data)

    def hang_up(self):
        if self.connection is not None:
            self.connection.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.hang_up()
        self._listener.close()


class Writer(threading.Thread):
    """Calls `write(number)` over and over until the block ends."""

    def __init__(self, write):
        super().__init__()
        self._write = write
        self._stopping = threading.Event()
        self.count = 0
        self._error = None

    def run(self):
        try:
            while not self._stopping.wait(0.001):
                self._write(self.count)
                self.count += 1
        except Exception as error:
            self._error = error

    def wait_for_more(self, count):
        goal = self.count + count
        wait_for(lambda: self.count >= goal or self._error, "more writes")

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self._stopping.set()
        self.join()
        if self._error is not None:
            raise self._error
