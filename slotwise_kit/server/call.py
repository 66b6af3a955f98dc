"""What a handler is given besides its arguments."""

from typing import Generic

from slotwise_kit.server.client import ClientT
from slotwise_kit.server.command import Command
from slotwise_kit.server.server import Server


class BaseCall(Generic[ClientT]):
    """One client's running command. A program may add to it, as the node adds the database."""

    def __init__(self, server: Server[ClientT], client: ClientT, command: Command) -> None:
        self.server = server
        self.client = client
        self.command = command
        self.can_block = True  # Not inside a transaction or script, nor for a primary's or a file's commands.
