"""Reaching the sentinels that watch this node.

A node has no address or password for them, so it uses the subscription that each of them keeps here.
"""

from typing import Final

from node.core.node import Node
from slotwise_kit.failover.hello import HELLO_CHANNEL
from slotwise_kit.resp.replies import Push
from slotwise_kit.server.client import CHANNEL, BaseClient

_CHANNEL: Final = HELLO_CHANNEL.encode()


def subscribers(node: Node) -> list[BaseClient]:
    return list(node.pubsub.listeners[CHANNEL].get(_CHANNEL, {}).values())


def tell(subscriber: BaseClient, message: str) -> None:
    subscriber.push(Push([b"message", _CHANNEL, message.encode()]), False)
