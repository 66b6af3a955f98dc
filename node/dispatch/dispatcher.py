"""Takes a request from the parser to its handler, and its outcome to the client and the write stream."""

from time import monotonic
from typing import Final

from librt.time import time

from node.core.block import Block
from node.core.client import Client, Transaction
from node.core.hooks import Executor
from node.core.node import Node
from node.dispatch.admission import effective_flags, is_paused, refusal
from node.store.keyspace import Database
from node.store.value import WrongTypeError
from slotwise_kit.resp.replies import NO_REPLY, Reply, Status
from slotwise_kit.server.command import NOT_QUEUED, REVEALS_DATA, RUNS_TRANSACTION, SETS_ASKING, Command
from slotwise_kit.server.refusal import Refusal

QUEUED: Final = Status("QUEUED")

# A duration this long is checked against the monotonic clock, which costs more to read.
_DOUBTFUL_DURATION_S: Final = 0.002
_QUEUED_ARGUMENT_BYTES: Final = 48


class Dispatcher(Executor):
    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self._node = node
        self._keyspace = node.keyspace
        self._stream = node.stream
        self._hooks = node.hooks
        self._stats = node.stats
        self._clock_lead_s = self.clock_s - monotonic()  # Changes only when someone sets the wall clock.
        node.blocking.count_call = self.count_call

    def serve(self, client: Client) -> None:
        now_s = client.last_active_s = monotonic()
        if now_s > self._hooks.late_at_s:
            on_late = self._hooks.on_late
            on_late()
        self.clock_s = time()
        self._clock_lead_s = self.clock_s - now_s
        self.serve_turn(client)

    def serve_one(self, client: Client) -> bool:
        self.clock_s = time()
        return self.serve_next(client)

    def run(self, client: Client, command: Command, args: list[bytes]) -> Reply:
        hooks = self._hooks
        if hooks.before_command:
            for before in hooks.before_command:
                before(client, command, args)
        began_s = time() if client.is_script else self.clock_s  # Lua has run since the last command.
        reply = self._invoke(client, command, args)
        self.clock_s = time()
        duration_us = self._duration_us(began_s, self.clock_s)
        if isinstance(reply, Block) and client.call.can_block:
            reply.duration_us = duration_us  # It is counted when its wait ends.
        else:
            self.count_call(client, command, args, duration_us)
        if hooks.after_command:
            self.last_duration_us = duration_us
            for after in hooks.after_command:
                after(client, command, args)
        return reply

    def count_call(self, client: Client, command: Command, args: list[bytes], duration_us: int) -> None:
        """Enter a finished command in the statistics and, if it was slow, in SLOWLOG."""
        hooks = self._hooks
        self._stats.commands += 1
        command.calls += 1
        command.total_us += duration_us
        if hooks.tracks_durations:
            command.record_duration(duration_us)
        if duration_us >= hooks.slow_us and hooks.on_slow is not None:
            hooks.on_slow(client, command, args, duration_us)

    def end_unit(self) -> None:
        if self._node.current_client is not None:
            return  # The running command's own end will do it.
        if self._stream.unit:
            self._stream.end_unit()
        if self._keyspace.ready:
            self._serve_blocked()
        if self._hooks.after_unit:
            for hook in self._hooks.after_unit:
                hook()

    def serve_next(self, client: Client) -> bool:
        """A node's clients wait in a `Block` or a pause, never through `awaits_reply`."""
        if client.block is not None or client.connection.closing:
            return False
        args = client.postponed
        if args is None:
            args = client.parser.next()
            if args is None:
                return False
        else:
            client.postponed = None
        self._execute(client, args)
        return client.postponed is None

    def admit_and_run(self, client: Client, args: list[bytes]) -> Reply:
        node = self._node
        command = node.lookup(args, not client.trusted)
        client.last_command = command
        if command is None or not command.accepts(len(args)):
            return self.reject_malformed(client, command, args)
        flags = effective_flags(client, command, args)
        if not client.trusted:
            problem = refusal(node, client, command, args, flags)
            if problem is not None:
                if problem.reveals_missing_key():
                    client.connection.reveals_data = node.state.needs_round = True
                return self.reject(client, command, problem)
            pauses = node.pauses
            must_wait = pauses.active and (
                (pauses.writes and is_paused(node, client, flags)) or pauses.picks(client, command, args)
            )
        else:
            must_wait = bool(node.state.busy) or (client.is_primary and node.pauses.everything)
        if must_wait:
            node.pauses.postpone(client, args)
            return NO_REPLY
        transaction = client.transaction
        if transaction is not None and not flags & NOT_QUEUED:
            _queue(transaction, command, args, flags)
            return QUEUED
        if flags & REVEALS_DATA:  # Only now, so that a refusal does not wait for the gate.
            client.connection.reveals_data = True
        reply = self.run(client, command, args)
        if isinstance(reply, Block) and client.call.can_block:
            reply.command = command
            reply.args = reply.args or args
            node.blocking.begin(client, reply)
            return NO_REPLY
        return reply

    def reject(self, client: Client, command: Command | None, problem: Refusal) -> Reply:
        if command is not None and command.flags & RUNS_TRANSACTION:
            client.end_transaction()
            if not problem.is_of_routing():  # A cluster client must see the redirection as it is.
                cause = problem.message.removeprefix("ERR ")
                problem = Refusal(problem.reason, f"EXECABORT Transaction discarded because of: {cause}")
        elif client.transaction is not None:
            client.transaction.failed = True
        return super().reject(client, command, problem)

    def _execute(self, client: Client, args: list[bytes]) -> None:
        node = self._node
        keyspace = self._keyspace
        outer = node.current_client  # Set if a slow script is letting other clients be answered.
        if outer is not None:
            node.current_client = client
            self._answer(client, self.admit_and_run(client, args))
            node.current_client = outer
            return
        keyspace.now_ms = int(self.clock_s * 1000)
        keyspace.replaying = client.trusted
        keyspace.records_use = not client.no_touch
        node.current_client = client
        meter = self._hooks.meter
        try:
            if meter is None:
                self._answer(client, self.admit_and_run(client, args))
            else:
                meter.begin(client)
                self._answer(client, self.admit_and_run(client, args))
                meter.end(client, args)
        finally:
            node.current_client = None
            keyspace.replaying = False
        if self._stream.unit:
            client.last_write = self._stream.batch
        self.end_unit()

    def _answer(self, client: Client, reply: Reply) -> None:
        client.reply(reply)
        if client.later_pushes:
            client.send_later_pushes()
        if client.skipped_replies and client.postponed is None:
            client.skipped_replies -= 1
        if client.asking and client.transaction is None and client.postponed is None:
            client.asking = client.last_command is not None and bool(client.last_command.flags & SETS_ASKING)

    def _invoke(self, client: Client, command: Command, args: list[bytes]) -> Reply:
        call = client.call
        call.command = command
        call.replicated = False
        dirty = self._keyspace.dirty
        reply: Reply
        try:
            reply = command.handler(call, args)
        except WrongTypeError as wrong_type:
            command.failed_calls += 1
            reply = self._node.failure(str(wrong_type))
        except Exception as error:
            reply = self._node.failure_of(command, error)
        if self._stream.active and self._keyspace.dirty != dirty and not call.replicated:
            self._stream.add(call.db.index, args, call.targets)
        return reply

    def _duration_us(self, began_s: float, ended_s: float) -> int:
        """The time between two readings of the wall clock, less any step that it took."""
        duration_s = ended_s - began_s
        if duration_s > _DOUBTFUL_DURATION_S:
            lead_s = ended_s - monotonic()
            if lead_s - self._clock_lead_s > _DOUBTFUL_DURATION_S:
                duration_s -= lead_s - self._clock_lead_s
            self._clock_lead_s = lead_s
        return int(duration_s * 1e6) if duration_s > 0 else 0

    def _serve_blocked(self) -> None:
        """Serving one client can make further keys ready, as BLMOVE does."""
        keyspace = self._keyspace
        self._node.refresh_clock()  # A key may have expired during the long transaction that filled it.
        while keyspace.ready:
            ready, keyspace.ready = keyspace.ready, {}
            for index, key in ready:
                db = keyspace.databases[index]
                for client_id in list(db.waiters.get(key, ())):
                    client = self._node.blocking.clients.get(client_id)
                    if client is not None and _is_worth_retrying(client, db, key):
                        self._retry(client)
        self._stream.end_unit()

    def _retry(self, client: Client) -> None:
        node = self._node
        block = client.block
        assert block is not None and block.command is not None
        if client.connection.peer_has_left():
            client.connection.close()
            return
        problem = node.access.acl_refusal(client, block.command, block.args)
        if problem is not None:
            node.blocking.answer(client, self.reject(client, block.command, problem))
            return
        node.current_client = client
        try:
            began_s = time()
            reply = self._invoke(client, block.command, block.args)
            block.duration_us += self._duration_us(began_s, time())
            if not isinstance(reply, Block):
                self.count_call(client, block.command, block.args, block.duration_us)
                node.blocking.answer(client, reply)
                for after in self._hooks.after_retry:
                    after(client, block.command, block.args)
            self._answer(client, NO_REPLY)
        finally:
            node.current_client = None
        if self._stream.unit:
            client.last_write = self._stream.batch
            self._stream.end_unit()


def _is_worth_retrying(client: Client, db: Database, key: bytes) -> bool:
    block = client.block
    if block is None:
        return False
    return block.wakes_when_gone or (type(db.lookup_raw(key)) is block.kind and not db.is_expired(key))


def _queue(transaction: Transaction, command: Command, args: list[bytes], flags: int) -> None:
    if not transaction.failed:
        transaction.queued.append((command, args))
        transaction.flags_of_any |= flags
        transaction.flags_of_all &= flags
        for arg in args:
            transaction.queued_bytes += len(arg) + _QUEUED_ARGUMENT_BYTES
