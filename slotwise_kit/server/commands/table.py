"""The table that the modules beside this one fill."""

from collections.abc import Callable
from typing import Final, TypeAlias

from slotwise_kit.resp.replies import Reply
from slotwise_kit.server.call import BaseCall
from slotwise_kit.server.client import BaseClient
from slotwise_kit.server.table import CommandTable

Call: TypeAlias = BaseCall[BaseClient]
Handler: TypeAlias = Callable[[Call, list[bytes]], Reply]

TABLE: Final[CommandTable[Call]] = CommandTable()
command: Final = TABLE.command
