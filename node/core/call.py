"""What a handler is given besides its arguments."""

from typing import TYPE_CHECKING

from node.core.write_stream import EVERYWHERE
from slotwise_kit.server.command import NO_COMMAND

if TYPE_CHECKING:
    from node.core.client import Client
    from node.core.node import Node


class Call:
    """One client's running command. The object is reused, so a handler must not keep it."""

    def __init__(self, node: "Node", client: "Client") -> None:
        self.node = node
        self.client = client
        self.db = node.keyspace.databases[0]
        self.command = NO_COMMAND
        self.can_block = True  # Not inside a transaction or script, nor for a primary's or a file's commands.
        self.targets = EVERYWHERE  # Where its writes go; a script can narrow this.
        self.replicated = False  # The handler has said what the write stream gets.

    @property
    def now_ms(self) -> int:
        return self.node.keyspace.now_ms

    def replicate_as(self, *args: bytes) -> None:
        """Put this in the write stream in place of the request. Call it again to add more.

        Without it, a request that changed anything goes there as it came.
        """
        self.replicated = True
        if self.node.stream.active:
            self.node.stream.add(self.db.index, list(args), self.targets)

    def replicate_nothing(self) -> None:
        self.replicated = True
