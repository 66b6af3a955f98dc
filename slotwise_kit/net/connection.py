"""One socket that the reactor serves, and its output on the way out.

Output moves through three stages: `out`, where replies are encoded; `held`, while the gate is shut; and the
queue, for what the kernel has had no room for. Mostly it goes from `out` straight to the socket. Redis:
`readQueryFromClient` and `writeToClient` in networking.c.
"""

import socket
import ssl
from collections import deque
from collections.abc import Callable
from time import monotonic
from typing import Final

from mypy_extensions import mypyc_attr

from slotwise_kit.net.gate import Gate
from slotwise_kit.net.poller import Poller
from slotwise_kit.resp.replies import Reply, ReplyBuffer

RECEIVE_BYTES: Final = 64 * 1024
_MAX_SEND_BYTES_PER_TURN: Final = 1024 * 1024
_UNCOPIED_PART_BYTES: Final = 64 * 1024  # A part this long is sent as it is, not joined to others.
_MAX_JOINED_BYTES: Final = 256 * 1024
_WOULD_BLOCK: Final = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)


@mypyc_attr(allow_interpreted_subclasses=True)
class Session:
    """What speaks on a connection. This base ignores its input."""

    def receive(self, data: bytes) -> None:
        """Take bytes from the peer."""

    def resume(self) -> None:
        """Go on with input received earlier, as `Connection.resume_soon` asked."""

    def output_grew(self) -> None:
        """Output is piling up: the moment to check `Connection.pending_bytes` against a limit."""

    def output_drained(self) -> None:
        """Output that had piled up has all been sent."""

    def closed(self) -> None:
        """Called once, whichever side closed."""


_SILENT: Final = Session()


class Hub:
    """What the connections of one reactor share."""

    def __init__(self, wake: Callable[[], None]) -> None:
        self.poller = Poller()
        self.gate = Gate(self._gate_moved)
        self.connections: dict[int, Connection] = {}
        self.unsent: list[Connection] = []
        self.holding: dict[Connection, None] = {}
        self.holding_input: set[Connection] = set()  # Their sessions had input left when last served.
        self.congested: set[Connection] = set()  # Waiting for room in the kernel.
        self.resumable: list[Connection] = []
        self.asleep = False
        self.received_bytes = 0
        self.sent_bytes = 0
        self.reads = 0
        self.writes = 0
        self._wake = wake

    def wake(self) -> None:
        """Have the reactor take a turn, for work that a trio task has left it."""
        if self.asleep:
            self.asleep = False
            self._wake()

    def _gate_moved(self) -> None:
        for connection in self.holding:
            connection.flush_soon()


class Connection:
    """Owns a socket. Without one it is a sink, for clients such as the AOF loader and scripts."""

    def __init__(self, hub: Hub, sock: socket.socket | None) -> None:
        self.hub = hub
        self.sock = sock
        self.fd = -1 if sock is None else sock.fileno()
        self.session = _SILENT
        self.out = ReplyBuffer()
        self.is_open = sock is not None
        self.closing = False  # Closes once its output has gone. Input is ignored.
        self.listed = False  # In `hub.unsent`.
        self.resuming = False  # In `hub.resumable`.
        self.serving = False  # Its session is running, further up the stack.
        self.reveals_data = False  # What is in `out` must wait for the gate.
        self.ungated = False  # Never waits for the gate: a replication link.
        self.held: deque[tuple[int, float, bytes]] = deque()  # Offset awaited, since when, data.
        self.pending_bytes = 0  # Held or queued.
        self._queue: deque[bytes] = deque()
        self._sent_of_first = 0
        self._awaits_room = False

    def send(self, reply: Reply) -> None:
        self.out.add(reply)
        self.flush_soon()

    def send_bytes(self, data: bytes) -> None:
        """Send what is already encoded."""
        self.out.add_encoded(data)
        self.flush_soon()

    def flush_soon(self) -> None:
        if not self.is_open:
            self.out.clear()
        elif not self.listed:
            self.listed = True
            self.hub.unsent.append(self)
            self.hub.wake()

    def resume_soon(self) -> None:
        """Have the session's `resume` called on the next turn."""
        if not self.resuming:
            self.resuming = True
            self.hub.resumable.append(self)
            self.hub.wake()

    def close_after_reply(self) -> None:
        self.closing = True
        self.flush_soon()

    def close(self) -> None:
        """Close now, dropping unsent output."""
        if not self.is_open:
            return
        assert self.sock is not None
        self.is_open = False
        self.closing = True
        self.hub.poller.remove(self.fd)
        del self.hub.connections[self.fd]
        self.hub.holding_input.discard(self)
        self.hub.holding.pop(self, None)
        self.hub.congested.discard(self)
        self.sock.close()
        self.out.clear()
        self.held.clear()
        self._queue.clear()
        self.pending_bytes = 0
        session, self.session = self.session, _SILENT
        session.closed()

    def peer_has_left(self) -> bool:
        """Ask the kernel, which may know before the reactor has read the end of the stream."""
        if self.sock is None or self.closing:
            return True
        try:
            return not socket.socket.recv(self.sock, 1, socket.MSG_PEEK)  # Beneath TLS, if there is any.
        except BlockingIOError:
            return False
        except OSError:
            return True

    def read(self) -> None:
        """Hand what has arrived to the session."""
        assert self.sock is not None
        try:
            data = self.sock.recv(RECEIVE_BYTES)
        except _WOULD_BLOCK:
            return
        except OSError:
            data = b""
        if len(data) == 0:
            self.close()
            return
        self.hub.reads += 1
        self.hub.received_bytes += len(data)
        if not self.closing:
            self.session.receive(data)

    def flush(self) -> None:
        """Send what the gate and the kernel allow."""
        out = self.out
        if self.pending_bytes or self.hub.gate.guarded or out.size() > _MAX_JOINED_BYTES:
            self._stage()
            self._release()
            self._send_queue()
        elif out.size():
            data = out.take()
            sent = self._send(data)
            if sent < len(data) and self.is_open:
                self._queue.append(data)
                self._sent_of_first = sent
                self.pending_bytes = len(data) - sent
                self._await_room(True)
        if not self.serving:  # Otherwise a slow script is running, and its reply is yet to come.
            self.reveals_data = False
        if self.pending_bytes:
            self.session.output_grew()
        elif self.closing:
            self.close()

    def output_bytes(self) -> int:
        """All unsent output."""
        return self.pending_bytes + int(self.out.size())

    def _stage(self) -> None:
        """Move `out` behind the gate."""
        if not self.out.size():
            return
        needed = self.hub.gate.written if self.reveals_data and not self.ungated else 0
        now = monotonic()
        for chunk in _chunks(self.out):
            self.pending_bytes += len(chunk)
            self.held.append((needed, now, chunk))

    def _release(self) -> None:
        held = self.held
        while held and self.hub.gate.passes(held[0][0]):
            self._queue.append(held.popleft()[2])
        if held:
            self.hub.holding[self] = None
        else:
            self.hub.holding.pop(self, None)

    def _send_queue(self) -> None:
        queue = self._queue
        budget = _MAX_SEND_BYTES_PER_TURN
        while queue and budget > 0:
            first: bytes = queue[0]
            sent = self._send(memoryview(first)[self._sent_of_first :] if self._sent_of_first else first)
            if sent == 0:
                break
            budget -= sent
            self.pending_bytes -= sent
            self._sent_of_first += sent
            if self._sent_of_first == len(first):
                queue.popleft()
                self._sent_of_first = 0
        if self.is_open:
            self._await_room(bool(queue))
            if not self.pending_bytes:
                self.session.output_drained()

    def _send(self, data: bytes | memoryview) -> int:
        assert self.sock is not None
        try:
            sent = self.sock.send(data)
        except _WOULD_BLOCK:
            return 0
        except OSError:
            self.close()
            return 0
        self.hub.writes += 1
        self.hub.sent_bytes += sent
        return sent

    def _await_room(self, wanted: bool) -> None:
        if wanted != self._awaits_room:
            self._awaits_room = wanted
            self.hub.poller.watch_writes(self.fd, wanted)
            if wanted:
                self.hub.congested.add(self)
            else:
                self.hub.congested.discard(self)


def _chunks(out: ReplyBuffer) -> list[bytes]:
    """Empty the buffer into as few pieces as can be had without copying a long value."""
    if out.size() <= _MAX_JOINED_BYTES:
        return [out.take()]
    pieces = out.take_pieces()
    chunks = []
    start = 0
    for index, piece in enumerate(pieces):
        if len(piece) >= _UNCOPIED_PART_BYTES:
            chunks += [b"".join(pieces[start:index]), piece]
            start = index + 1
    chunks.append(b"".join(pieces[start:]))
    return [chunk for chunk in chunks if chunk]
