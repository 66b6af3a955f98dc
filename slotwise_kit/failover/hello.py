"""The sentinels' hello channel, and the other messages that we send on it, which Redis ignores."""

from typing import Final

HELLO_CHANNEL: Final = "__sentinel__:hello"
# What a primary that is shutting down sends to one sentinel in place of a hello.
HANDOVER_REQUEST: Final = "handover"
# What a primary sends to every sentinel when its `replication-durability` changes.
MODE_CHANGE: Final = "mode-changed"
# What cluster-admin publishes when it looks for sentinels and cannot wait for their next hello.
ROLL_CALL: Final = "roll-call"
# What a primary that has woken from a stall sends to every sentinel, followed by a token.
ROLE_QUESTION: Final = "still-primary? "
