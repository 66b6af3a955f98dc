"""What a handler is given besides its arguments."""

from node.core.client import CallState, Client
from node.core.node import Node


class Call(CallState):
    """One client's running command. The object is reused, so a handler must not keep it."""

    def __init__(self, node: Node, client: Client) -> None:
        super().__init__(node, client, node.keyspace.databases[0])
        self.node = node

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
