"""The shared commands, all declared, for `CommandTable.include`."""

from typing import Final

from slotwise_kit.server.commands import acl, clients, connection, introspection, pubsub  # noqa: F401
from slotwise_kit.server.commands.table import TABLE

SHARED_COMMANDS: Final = TABLE
