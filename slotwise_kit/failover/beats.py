"""The listening end of a node's pulse. `node.server.pulse` says what that is for.

A listener asks on a connection of its own, which from then on carries nothing but beats: each byte means
that the node was at work on something long just now. The process that sends them holds no TLS session, so
they travel beneath TLS.
"""

import os
import socket
from collections.abc import Callable
from typing import Final, NoReturn

from slotwise_kit.net.listeners import keep_alive
from slotwise_kit.net.stream import Stream

# A node that has this field in INFO knows the command PULSE.
PULSE_FIELD: Final = "max_busy_time_ms"
# The connection is silent while all is well, so only this finds that the node's host has gone.
_KEEPALIVE_S: Final = 10


async def listen_for_beats(stream: Stream, on_beat: Callable[[], None]) -> NoReturn:
    """Raises OSError when the connection ends."""
    with Stream(socket.socket(fileno=os.dup(stream.sock.fileno()))) as bare:
        keep_alive(bare.sock, _KEEPALIVE_S)
        while True:
            await bare.receive_some(1024)
            on_beat()
