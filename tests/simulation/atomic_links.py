"""The connection between the two ends of a move, in place of `Sender` and `Receiver`."""

from collections import deque

from node.cluster.moves import move as words
from node.cluster.moves.ledger import parse_slots
from node.cluster.moves.move import State
from tests.simulation.atomic_data import Kind, Record, blocks_in

RETRY_MS = 100
PING = ("PING",)
CLOSED = ("CLOSED",)


class Wire:
    """One direction of a TCP connection. A cut or a pause delays it, and nothing overtakes."""

    def __init__(self, world, source, target, deliver):
        self._world, self._network = world, world.network
        self._source, self._target = source, target
        self._deliver = deliver
        self.queue = deque()
        self._is_due = False

    def send(self, message):
        self.queue.append(message)
        self._schedule(self._world.delay_ms())

    def _schedule(self, delay_ms):
        if not self._is_due:
            self._is_due = True
            self._network.after(delay_ms, self._carry)

    def _carry(self):
        self._is_due = False
        if (self._source, self._target) in self._world.data_cuts or self._network.hosts[self._target].paused:
            self._schedule(RETRY_MS)
            return
        if self.queue:
            self._deliver(self.queue.popleft())
        if self.queue:
            self._schedule(self._network.random.choice([0, 0, self._world.delay_ms()]))


class Outlet:
    """The source's end."""

    def __init__(self, node, move, target):
        self.node, self.move = node, move
        self.is_open = True
        self.copied_slots = 0
        self._snapshot = deque()
        self._behind_snapshot = []
        self.channel = Channel(node.world, self, target)
        self._wire = Wire(node.world, node.name, target, self.channel.arrive)

    def send(self, *message):
        self._pass(message)

    def close(self):
        if self.is_open:
            self.is_open, self.copied_slots = False, 0
            self.node.outlets.remove(self)
            self.node.on_commit(self._wire.send, CLOSED)

    def start_copying(self):
        self.copied_slots = self.move.slots
        for block in blocks_in(self.move.slots):
            numbers = self.node.visible(block)
            half = len(numbers) // 2
            self._snapshot += [(Kind.COPY, block, numbers[:half]), (Kind.COPY, block, numbers[half:])]
        self.node.network.after(self.node.world.delay_ms(), self._send_piece)

    def has_sent_snapshot(self):
        return not self._snapshot

    def backlog_bytes(self):
        return len(self._behind_snapshot)

    def stop_copying(self):
        self.copied_slots = 0

    def pass_write(self, record):
        if record.block in blocks_in(self.copied_slots):
            self._pass((Kind.WRITE, record.block, record.numbers))

    def ping(self):
        self._wire.send(PING)

    def reset(self):
        """Both ends find the connection broken, each in its own time. What was on its way is lost."""
        for wire in (self._wire, self.channel.wire):
            wire.queue.clear()
            wire.send(CLOSED)

    def abandon(self):
        """The process has died. What it had sent still arrives."""
        self._wire.send(CLOSED)

    def arrive(self, message):
        if self.is_open and self.node.is_alive:
            self.node.turn(self._hear, message)

    def _hear(self, message):
        exports = self.node.mover.exports
        if message is CLOSED:
            self.close()
            exports.give_up(self.move, "Connection lost")
        else:
            exports.hear(self.move, list(message))

    def _pass(self, message):
        if self._snapshot:
            self._behind_snapshot.append(message)
        else:
            self.node.on_commit(self._wire.send, message)

    def _send_piece(self):
        node = self.node
        if not (self.is_open and node.is_alive):
            return
        if node.is_awake:
            node.turn(self._take_piece)
        if self._snapshot:
            node.network.after(node.world.delay_ms() if node.is_awake else RETRY_MS, self._send_piece)

    def _take_piece(self):
        self._wire.send(self._snapshot.popleft())
        while self._behind_snapshot and not self._snapshot:
            self._wire.send(self._behind_snapshot.pop(0))


class Channel:
    """The target's end."""

    def __init__(self, world, outlet, name):
        self.node = world[name]
        self.is_open = True
        self.move = None
        self.inbox = deque()
        self.wire = Wire(world, name, outlet.node.name, outlet.arrive)

    def send(self, *message):
        if self.is_open:
            self.node.on_commit(self.wire.send, message)

    def close(self):
        was_open, self.is_open = self.is_open, False
        self.inbox.clear()
        if was_open:
            self.node.on_commit(self.wire.send, CLOSED)

    def arrive(self, message):
        node = self.node
        if node is None or not node.is_alive or node.is_loading():
            self.is_open = False
            self.wire.send(CLOSED)
        elif self.is_open:
            node.turn(self._take, message)

    def work(self):
        """As a primary that may write."""
        node, move = self.node, self.move
        while self.inbox:
            message = self.inbox.popleft()
            if not isinstance(message[0], Kind) or move.state not in (State.RECEIVING, State.FOLLOWING):
                node.mover.imports.hear(move, [str(word) for word in message[:2]])
            elif node.lacks_memory:
                node.mover.imports.give_up(move, "Ran out of memory")
            else:
                node.write(Record(*message))

    def _take(self, message):
        imports, (kind, *rest) = self.node.mover.imports, message
        if message is CLOSED:
            self.is_open = False
            imports.lose(self)
        elif kind == words.BEGIN:
            self.node.note_flush()
            self.move = imports.begin(rest[0], parse_slots(rest[1]), rest[2], rest[3], self)
        elif kind == words.RESOLVE:
            self.node.note_flush()
            imports.resolve(rest[0], parse_slots(rest[1]), rest[2], self)
        elif message is PING:
            self.send("ACK")
        else:
            self.inbox.append(message)
        if self.move is not None:
            self.move.heard_ms = self.node.machine.context.now_ms
