"""Who listens to which channel, and the delivery of messages."""

from collections.abc import Callable
from typing import Final, TypeAlias

from slotwise_kit.resp.glob import Glob
from slotwise_kit.resp.replies import Encoded, Push, encode
from slotwise_kit.server.client import CHANNEL, PATTERN, SHARD, BaseClient

Audience: TypeAlias = Callable[[BaseClient], bool]

_UNSUBSCRIBED: Final = (b"unsubscribe", b"punsubscribe", b"sunsubscribe")
_SUBSCRIBED: Final = (b"subscribe", b"psubscribe", b"ssubscribe")


class PubSub:
    def __init__(self) -> None:
        # For each kind of subscription: the listeners of each name, in order of arrival.
        self.listeners: list[dict[bytes, dict[int, BaseClient]]] = [{}, {}, {}]
        self._globs: dict[bytes, Glob] = {}
        # In a cluster, takes a client's message to the other nodes. The arguments are those of `publish`.
        self.relay: Callable[[bytes, bytes, bool, bool], None] | None = None

    def subscribe(self, client: BaseClient, kind: int, name: bytes) -> Push:
        """Return the confirmation for the client."""
        client.subscriptions[kind][name] = None
        client.subscribed = True
        self.listeners[kind].setdefault(name, {})[client.id] = client
        if kind == PATTERN and name not in self._globs:
            self._globs[name] = Glob(name)
        return Push([_SUBSCRIBED[kind], name, _count(client, kind)])

    def unsubscribe(self, client: BaseClient, kind: int, name: bytes | None) -> Push:
        """Return the confirmation, which is due even if the client was not subscribed."""
        if name is not None and name in client.subscriptions[kind]:
            del client.subscriptions[kind][name]
            client.subscribed = any(client.subscriptions)
            listeners = self.listeners[kind]
            del listeners[name][client.id]
            if not listeners[name]:
                del listeners[name]
                if kind == PATTERN:
                    del self._globs[name]
        return Push([_UNSUBSCRIBED[kind], name, _count(client, kind)])

    def unsubscribe_all(self, client: BaseClient) -> None:
        for kind, names in enumerate(client.subscriptions):
            for name in list(names):
                self.unsubscribe(client, kind, name)

    def close_shard_channel(self, channel: bytes) -> None:
        """Unsubscribe everyone, and tell them: the channel's slot has left this shard."""
        for client in list(self.listeners[SHARD].get(channel, {}).values()):
            client.push(self.unsubscribe(client, SHARD, channel), False)

    def publish(
        self,
        channel: bytes,
        message: bytes,
        by_shard: bool = False,
        reveals_data: bool = False,
        audience: Audience | None = None,
    ) -> int:
        """Deliver to this server's listeners, or those that `audience` picks. Returns how many listen."""
        count = 0
        listeners = self.listeners[SHARD if by_shard else CHANNEL].get(channel)
        if listeners is not None:
            count = _deliver(
                listeners, [b"smessage" if by_shard else b"message", channel, message], reveals_data, audience
            )
        if self._globs and not by_shard:
            for pattern, glob in self._globs.items():
                if glob.matches(channel):
                    words = [b"pmessage", pattern, channel, message]
                    count += _deliver(self.listeners[PATTERN][pattern], words, reveals_data, audience)
        return count


def _count(client: BaseClient, kind: int) -> int:
    own = client.subscriptions
    return len(own[SHARD]) if kind == SHARD else len(own[CHANNEL]) + len(own[PATTERN])


def _deliver(
    listeners: dict[int, BaseClient], words: list[bytes], reveals_data: bool, audience: Audience | None
) -> int:
    resp2 = encode(words)
    message = Encoded(resp2, b">" + resp2[1:])
    for client in listeners.values():
        if audience is None or audience(client):
            client.push(message, reveals_data)
    return len(listeners)
