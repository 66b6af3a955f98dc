"""Why a request may not run. Callers decide by the reason, and only clients read the message."""

from enum import Enum, auto
from typing import Final


class Reason(Enum):
    MALFORMED = auto()  # No such command, or the wrong number of arguments.
    FORBIDDEN = auto()  # Not for this client, or not in its present mode.
    UNAVAILABLE = auto()  # Not in the server's present state.
    # The verdicts of cluster routing.
    MOVED = auto()
    ASK = auto()
    CROSS_SLOT = auto()
    KEYS_SPLIT = auto()  # A migration has some of the keys here and some not.
    MOVE_PENDING = auto()  # Worth trying again once a migration has gone further.
    SLOT_UNSERVED = auto()
    CLUSTER_DOWN = auto()
    CLUSTER_READ_ONLY = auto()


_NOT_OF_ROUTING: Final = (Reason.MALFORMED, Reason.FORBIDDEN, Reason.UNAVAILABLE)


class Refusal:
    def __init__(self, reason: Reason, message: str) -> None:
        self.reason = reason
        self.message = message  # The error reply, which starts with its code.

    def is_of_routing(self) -> bool:
        return self.reason not in _NOT_OF_ROUTING

    def reveals_missing_key(self) -> bool:
        """Such a refusal is a read, and must wait for the gate as one does."""
        return self.reason is Reason.ASK or self.reason is Reason.KEYS_SPLIT
