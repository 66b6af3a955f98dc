"""How the two ends of a move talk.

The source connects to the target's client port, logs in as a replica would, and sends `CLUSTER SYNCSLOTS`
with one message each time. These have no replies of their own. The target sends its messages as arrays, when
it has any. The messages that decide are in `move`. Those here only carry the data.
"""

from typing import Final

COMMAND: Final = (b"CLUSTER", b"SYNCSLOTS")

# node-id shard-id. It comes first, or a source in doubt could ask another shard than the one with the slots.
FOR: Final = "FOR"
DATA: Final = "DATA"  # bytes. A piece of a stream of commands.
LIBRARY: Final = (
    "LIBRARY"  # source. A function library, which the target loads unless it has one of that name.
)
PING: Final = "PING"
ACK: Final = "ACK"  # count. So many bytes of DATA are on the target and its replicas. It also answers PING.

# What may be unacknowledged, and so what the target may have yet to apply when the pause begins.
WINDOW_BYTES: Final = 256 * 1024
PING_INTERVAL_S: Final = 0.5
