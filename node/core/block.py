"""A client's wait, as its handler describes it."""

from collections.abc import Callable, Sequence

from node.store.value import Value
from slotwise_kit.resp.replies import NULL_ARRAY, Reply, ReplyBuffer, Shaped
from slotwise_kit.server.command import Command


class Block(Shaped):
    """What a handler returns in order to wait. Where `call.can_block` is false it times out at once.

    With keys, the command runs again whenever one of them changes and holds a `kind`; if it blocks
    again it keeps its place in the queue. Without keys, someone must call `Blocking.release`.
    """

    def __init__(
        self,
        keys: Sequence[bytes] = (),
        kind: type[Value] | None = None,
        timeout_ms: int = 0,
        *,
        timeout_reply: Reply = NULL_ARRAY,
        retry_args: list[bytes] | None = None,
        wakes_when_gone: bool = False,
        on_timeout: Callable[[], Reply] | None = None,
        on_end: Callable[[], None] | None = None,
        reveals_data: bool = True,
    ) -> None:
        self.keys = list(dict.fromkeys(keys))
        self.kind = kind
        self.timeout_ms = timeout_ms  # From now; 0 is for ever.
        self.timeout_reply = timeout_reply
        self.args = retry_args or []  # To run again with; by default the request's own.
        self.wakes_when_gone = wakes_when_gone  # Also runs again if a key is deleted or changes type.
        self.on_timeout = on_timeout  # Makes the timeout's reply, when that is not known in advance.
        self.on_end = on_end  # Called however the wait ends, the client's leaving included.
        self.reveals_data = reveals_data  # Whether the reply waits for the gate.
        self.command: Command | None = None
        self.deadline_s = 0.0
        self.duration_us = 0  # Spent running, not waiting.

    def timed_out(self) -> Reply:
        return self.timeout_reply if self.on_timeout is None else self.on_timeout()

    def write(self, out: ReplyBuffer) -> None:
        out.add(self.timed_out())
