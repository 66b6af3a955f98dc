"""Clients that wait: for a key, for replicas, or for anything else that a handler names."""

import heapq
from collections.abc import Callable
from time import monotonic

from node.core.block import Block
from node.core.client import Client
from node.core.timers import Alarm
from slotwise_kit.resp.replies import Failure, Reply
from slotwise_kit.server.command import Command
from slotwise_kit.server.stats import Stats


class Blocking:
    def __init__(self, alarm: Alarm, stats: Stats) -> None:
        self._alarm = alarm
        self._stats = stats
        # Enters a command in the statistics once its wait has ended. The dispatcher sets it.
        self.count_call: Callable[[Client, Command, list[bytes], int], None] | None = None
        self.after_wait: Callable[[Client, Block, int], None] | None = None  # With the bytes of its reply.
        self.clients: dict[int, Client] = {}
        self._deadlines: list[tuple[float, int]] = []  # A heap. Entries of ended waits are left in it.

    def begin(self, client: Client, block: Block) -> None:
        client.block = block
        self.clients[client.id] = client
        for key in block.keys:
            client.call.db.waiters.setdefault(key, {})[client.id] = None
        if block.timeout_ms:
            block.deadline_s = monotonic() + block.timeout_ms / 1000
            if len(self._deadlines) > 2 * len(self.clients) + 64:
                self._deadlines = sorted(entry for entry in self._deadlines if self._is_due(entry))
            heapq.heappush(self._deadlines, (block.deadline_s, client.id))
            self._alarm.ring_by(block.deadline_s)

    def release(self, client: Client, reply: Reply) -> None:
        """End a client's wait with a reply, and go on with its pipeline."""
        block = client.block
        if block is None:
            return
        if isinstance(reply, Failure):
            block.reveals_data = False  # A refusal does not wait for the gate.
            self._stats.count_error(reply.message)
            if block.command is not None:
                block.command.failed_calls += 1
        if block.command is not None and self.count_call is not None:
            self.count_call(client, block.command, block.args, block.duration_us)
        self.answer(client, reply)

    def answer(self, client: Client, reply: Reply) -> None:
        """`release`, for a reply that has been counted already."""
        block, earlier_bytes = client.block, client.out.size()
        if block is None or block.reveals_data:
            client.connection.reveals_data = True
        self.cancel(client)
        client.reply(reply)
        if self.after_wait is not None and block is not None:
            self.after_wait(client, block, int(client.out.size() - earlier_bytes))
        client.connection.flush_soon()
        client.connection.resume_soon()

    def cancel(self, client: Client) -> None:
        block = client.block
        if block is None:
            return
        client.block = None
        del self.clients[client.id]
        waiters = client.call.db.waiters
        for key in block.keys:
            del waiters[key][client.id]
            if not waiters[key]:
                del waiters[key]
        if block.on_end is not None:
            block.on_end()

    def time_out(self) -> None:
        """Release the clients whose time is up."""
        now_s = monotonic()
        while self._deadlines and self._deadlines[0][0] <= now_s:
            entry = heapq.heappop(self._deadlines)
            if self._is_due(entry):
                client = self.clients[entry[1]]
                assert client.block is not None
                self.release(client, client.block.timed_out())
        if self._deadlines:
            self._alarm.ring_by(self._deadlines[0][0])

    def _is_due(self, entry: tuple[float, int]) -> bool:
        client = self.clients.get(entry[1])
        return client is not None and client.block is not None and client.block.deadline_s == entry[0]
