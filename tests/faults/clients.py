"""Clients that run the workload: some follow the primary as a library would, and some never leave a node."""

import random
import threading
from contextlib import closing, suppress

from tests.faults.deployment import TimedClient
from tests.faults.history import DONE, REFUSED
from tests.faults.sessions import Session

PAUSE_S = 0.05
PIPELINE_LENGTHS = (1, 1, 1, 2, 4, 10)
VIAS = ("command", "command", "command", "script", "multi")
MAX_REDIRECTS = 3


class Client:
    """Finds each tag's primary by redirects, or through the sentinels. Its host must be entered."""

    def __init__(self, stage, name, host, patience_s=1.0):
        self.stage, self.name, self.host, self._patience_s = stage, name, host, patience_s
        self.random = random.Random(stage.random.random())
        self._routes, self._sessions = {}, {}

    def close(self):
        while self._sessions:
            self._sessions.popitem()[1].close()

    def run(self, tag, steps):
        """Returns each step's last operation, or None if no node was reached for it."""
        results, left, asking = [None] * len(steps), range(len(steps)), False
        node = self._route(tag)
        for _ in range(MAX_REDIRECTS):
            if not (session := self._session(node)):
                self._routes.pop(tag, None)
                break
            for at, operation in zip(
                left, session.run([steps[at] for at in left], asking=asking), strict=True
            ):
                results[at] = operation
            refusals = {at: results[at].reply.split() for at in left if results[at].outcome == REFUSED}
            if session.is_broken or refusals:
                self._routes.pop(tag, None)
            left = [at for at, words in refusals.items() if words[0] in ("MOVED", "ASK")]
            if not left:
                break
            code, _, endpoint = refusals[left[0]]
            asking, redirected_by, node = code == "ASK", node, self.stage.node_at(endpoint)
            # ASKING is for the keys that were sent on with ASK, and for no others.
            left = [at for at in left if refusals[at] == refusals[left[0]]]
            self._routes[tag] = redirected_by if asking else node
        return results

    def work(self, stopping):
        with self.host.entered(), closing(self):
            while not stopping.wait(self.random.uniform(0, 2 * PAUSE_S)):
                self._step()

    def _step(self):
        self._operate(self.random.choice(self.stage.workload.tags), write_share=0.6)

    def _operate(self, tag, write_share):
        workload, draw = self.stage.workload, self.random
        drawn = [workload.draw(draw, tag, write_share) for _ in range(draw.choice(PIPELINE_LENGTHS))]
        key, command = drawn[0]
        if len(drawn) == 1 and command[0] == "CAS" and (session := self._session(self._route(tag))):
            (last,) = results = session.swap_by_watch(key.name, command[2]) or [None]
            if last is None:
                self._routes.pop(tag, None)
        else:
            vias = ["script" if command[0] == "CAS" else draw.choice(VIAS) for _, command in drawn]
            results = self.run(tag, [(k.name, c, via) for (k, c), via in zip(drawn, vias, strict=True)])
        for (key, command), result in zip(drawn, results, strict=True):
            workload.finish(key, command, result.outcome if result else REFUSED)
        return results

    def _route(self, tag):
        if not self._routes.get(tag):
            self._routes[tag] = self._locate(tag)
        return self._routes[tag]

    def _locate(self, tag):
        deployment = self.stage.deployment
        if deployment.clustered:
            return self.random.choice(deployment.nodes)  # It will redirect.
        address = self.random.choice(deployment.sentinels).address
        with suppress(OSError), TimedClient(address, self._patience_s / 4) as sentinel:
            reply = sentinel("SENTINEL", "GET-MASTER-ADDR-BY-NAME", tag)
            return self.stage.node_at(b":".join(reply).decode()) if isinstance(reply, list) else None
        return None

    def _session(self, node):
        if node in self._sessions and self._sessions[node].is_broken:
            self._sessions.pop(node).close()
        if node and node not in self._sessions:
            with suppress(OSError):
                self._sessions[node] = Session(self.stage, self.name, node, self._patience_s)
        return self._sessions.get(node)


class Resident(Client):
    """Lives on a node's host and talks to that node alone, so it stays with a primary that is deposed.

    It has spells of only reading, since a write that cannot be confirmed would hold up what follows it.
    """

    def __init__(self, stage, node):
        super().__init__(stage, f"resident-of-{node}", node.host, patience_s=2.0)
        self._node = node
        self._served = set()
        self._write_share = 0
        deployment = stage.deployment
        groups = [shard.name for shard in deployment.shards if node in shard.nodes]
        self._tags = stage.workload.tags if deployment.clustered else groups

    def run(self, tag, steps):
        session = self._session(self._node)
        return session.run(steps) if session else [None] * len(steps)

    def _step(self):
        if self.random.random() < 0.02:
            self._write_share = self.random.choice([0, 0, 0.5])
        is_exploring = self.random.random() < 0.2
        if self._served or is_exploring:
            tag = self.random.choice(self._tags if is_exploring else sorted(self._served))
            for result in filter(None, self._operate(tag, self._write_share)):
                if result.outcome == DONE:
                    self._served.add(tag)
                elif result.outcome == REFUSED and result.reply.startswith(("MOVED", "READONLY", "REPLICA")):
                    self._served.discard(tag)

    def _locate(self, tag):
        return self._node


class Clients:
    """Within this they all work."""

    def __init__(self, stage):
        roaming = [Client(stage, f"client-{n}", host) for n, host in enumerate(stage.client_hosts, 1)]
        self._clients = roaming + [Resident(stage, node) for node in stage.deployment.nodes]
        self._stage, self._stopping = stage, threading.Event()

    def __enter__(self):
        self._threads = [self._stage.spawn(client.work, self._stopping) for client in self._clients]

    def __exit__(self, *_):
        self._stopping.set()
        for thread in self._threads:
            thread.join()
