"""A client that shows replies as they were sent, where redis-py would tidy them up."""

import shlex
import socket
from dataclasses import dataclass

from tests.support.waiting import DEADLINE_S


@dataclass(frozen=True)
class Error:
    message: str


@dataclass(frozen=True)
class Tagged:
    """A reply that has no plain Python form: a set `~`, push `>`, null array `*`, boolean `#` and so on."""

    marker: str
    value: object


class RespClient:
    """Bulk strings are bytes, statuses str, maps dicts, doubles floats, and errors Error values."""

    def __init__(self, port, protocol=2, host="127.0.0.1"):
        self.sock = socket.create_connection((host, port), timeout=DEADLINE_S)
        self.sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._file = self.sock.makefile("rb")
        if protocol == 3:
            self("HELLO 3")

    def __call__(self, *command):
        """Send a command, as one line of words or as separate arguments, and return its reply."""
        self.send(*command)
        return self.read()

    def send(self, *command):
        self.sock.sendall(pack(*command))

    def read(self):
        line = self._file.readline()
        if not line:
            raise ConnectionError("the server closed the connection")
        marker, body = chr(line[0]), line[1:-2]
        if marker in "$=*" and body == b"-1":
            return None if marker == "$" else Tagged("*", None)
        if marker in "$=":
            data = self._file.read(int(body) + 2)[:-2]
            return data if marker == "$" else Tagged(marker, data)
        if marker in "*~>":
            items = [self.read() for _ in range(int(body))]
            return items if marker == "*" else Tagged(marker, items)
        if marker == "%":
            return dict((self.read(), self.read()) for _ in range(int(body)))  # noqa: C402
        text = body.decode(errors="surrogateescape")
        plain = {"+": str, "-": Error, ":": int, ",": float, "_": lambda _: None}
        return plain[marker](text) if marker in plain else Tagged(marker, text)

    def is_closed(self):
        """Wait for the next byte, and say whether the stream ended instead."""
        try:
            return not self._file.peek(1)
        except ConnectionError:
            return True

    def close(self):
        self._file.close()
        self.sock.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()


def pack(*command):
    if len(command) == 1 and isinstance(command[0], str):
        command = shlex.split(command[0])
    words = [word if isinstance(word, bytes) else str(word).encode() for word in command]
    return b"*%d\r\n" % len(words) + b"".join(b"$%d\r\n%b\r\n" % (len(word), word) for word in words)
