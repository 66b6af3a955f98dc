"""Clients that append unique values, and know of each whether it was acknowledged, refused or neither."""

import itertools
import threading
import time

from tests.faults.deployment import TimedClient
from tests.support.resp import Error

PAUSE_S = 0.01
PATIENCE_S = 0.5
MAX_RUN_S = 4 * 3600
# Errors that promise that the command was not applied. Any other leaves the outcome unknown.
NOT_APPLIED = (
    "READONLY",
    "MOVED",
    "ASK",
    "CLUSTERDOWN",
    "TRYAGAIN",
    "LOADING",
    "MASTERDOWN",
    "NOREPLICAS",
    "MISCONF",
)

_numbers = itertools.count()


class Writer(threading.Thread):
    """Appends to one list. Like a client library, it stays with a server until that fails it."""

    def __init__(self, deployment, shard_index, host):
        super().__init__(daemon=True)
        self.key = deployment.key_for(shard_index)
        self.host = host
        self.acknowledged, self.refused, self.unknown = [], [], []
        self.acknowledged_at_s = []
        self._shard_name = deployment.shards[shard_index].name
        self._is_clustered = deployment.clustered
        self._guides = itertools.cycle(deployment.nodes if deployment.clustered else deployment.sentinels)
        self._stopping = threading.Event()

    def stop(self):
        self._stopping.set()
        self.join()

    def run(self):
        deadline_s = time.monotonic() + MAX_RUN_S
        redirection = None
        with self.host.entered():
            while (
                not self._stopping.wait(0 if redirection else 2 * PAUSE_S) and time.monotonic() < deadline_s
            ):
                try:
                    redirection = self._write_until_refused(*(redirection or (self._locate(), False)))
                except OSError:
                    redirection = None

    def _locate(self):
        guide = next(self._guides).address
        if self._is_clustered:
            return guide  # It will redirect.
        with TimedClient(guide, PATIENCE_S) as sentinel:
            address = sentinel("SENTINEL", "GET-MASTER-ADDR-BY-NAME", self._shard_name)
        if not isinstance(address, list):
            raise ConnectionError("this sentinel does not watch the shard")
        host, port = address
        return host.decode(), int(port)

    def _write_until_refused(self, address, is_asking):
        """Returns where the server sent this client, if anywhere, and whether that was by ASK."""
        with TimedClient(address, PATIENCE_S) as server:
            while not self._stopping.wait(PAUSE_S):
                if is_asking:
                    server("ASKING")
                refusal = self._append(server)
                if refusal is not None:
                    code, *_, target = [*refusal.message.split(), ""][:3]
                    host, _, port = target.rpartition(":")
                    return ((host, int(port)), code == "ASK") if code in ("MOVED", "ASK") else None
                if is_asking:
                    break
        return None

    def _append(self, server):
        value = b"%d" % next(_numbers)
        try:
            reply = server("RPUSH", self.key, value)
        except OSError:
            self.unknown.append(value)
            raise
        if isinstance(reply, Error):
            (self.refused if reply.message.split()[0] in NOT_APPLIED else self.unknown).append(value)
            return reply
        self.acknowledged.append(value)
        self.acknowledged_at_s.append(time.monotonic())
        return None

    def has_written_since(self, moment_s):
        return bool(self.acknowledged_at_s) and self.acknowledged_at_s[-1] > moment_s

    def longest_gap_s(self, since_s):
        """The longest time without an acknowledged write, from a moment until the latest one."""
        moments = [since_s, *(moment for moment in self.acknowledged_at_s if moment > since_s)]
        return max((later - earlier for earlier, later in itertools.pairwise(moments)), default=0.0)
