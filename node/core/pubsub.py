"""Who listens to which channel, and the delivery of messages and keyspace events."""

from collections.abc import Callable
from typing import Final

from node.core.client import CHANNEL, PATTERN, SHARD, Client
from node.store import events
from node.store.keyspace import Keyspace
from slotwise_kit.resp.glob import Glob
from slotwise_kit.resp.replies import Encoded, Push, encode

_UNSUBSCRIBED: Final = (b"unsubscribe", b"punsubscribe", b"sunsubscribe")
_SUBSCRIBED: Final = (b"subscribe", b"psubscribe", b"ssubscribe")


class PubSub:
    def __init__(self, keyspace: Keyspace) -> None:
        self._keyspace = keyspace
        # For each kind of subscription: the listeners of each name, in order of arrival.
        self.listeners: list[dict[bytes, dict[int, Client]]] = [{}, {}, {}]
        self._globs: dict[bytes, Glob] = {}
        # In a cluster, takes a client's message to the other nodes. The arguments are those of `publish`.
        self.relay: Callable[[bytes, bytes, bool, bool], None] | None = None

    def subscribe(self, client: Client, kind: int, name: bytes) -> Push:
        """Return the confirmation for the client."""
        client.subscriptions[kind][name] = None
        client.subscribed = True
        self.listeners[kind].setdefault(name, {})[client.id] = client
        if kind == PATTERN and name not in self._globs:
            self._globs[name] = Glob(name)
        return Push([_SUBSCRIBED[kind], name, _count(client, kind)])

    def unsubscribe(self, client: Client, kind: int, name: bytes | None) -> Push:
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

    def unsubscribe_all(self, client: Client) -> None:
        for kind, names in enumerate(client.subscriptions):
            for name in list(names):
                self.unsubscribe(client, kind, name)

    def close_shard_channel(self, channel: bytes) -> None:
        """Unsubscribe everyone, and tell them: the channel's slot has left this shard."""
        for client in list(self.listeners[SHARD].get(channel, {}).values()):
            client.push(self.unsubscribe(client, SHARD, channel), False)

    def publish(
        self, channel: bytes, message: bytes, by_shard: bool = False, reveals_data: bool = False
    ) -> int:
        """Deliver to this node's listeners, and return how many there were."""
        count = 0
        listeners = self.listeners[SHARD if by_shard else CHANNEL].get(channel)
        if listeners is not None:
            count = _deliver(
                listeners, [b"smessage" if by_shard else b"message", channel, message], reveals_data
            )
        if self._globs and not by_shard:
            for pattern, glob in self._globs.items():
                if glob.matches(channel):
                    words = [b"pmessage", pattern, channel, message]
                    count += _deliver(self.listeners[PATTERN][pattern], words, reveals_data)
        return count

    def publish_event(self, database: int, event: bytes, key: bytes) -> None:
        if self._keyspace.event_mask & events.KEYSPACE:
            self.publish(b"__keyspace@%d__:%b" % (database, key), event, reveals_data=True)
        if self._keyspace.event_mask & events.KEYEVENT:
            self.publish(b"__keyevent@%d__:%b" % (database, event), key, reveals_data=True)


def _count(client: Client, kind: int) -> int:
    own = client.subscriptions
    return len(own[SHARD]) if kind == SHARD else len(own[CHANNEL]) + len(own[PATTERN])


def _deliver(listeners: dict[int, Client], words: list[bytes], reveals_data: bool) -> int:
    resp2 = encode(words)
    message = Encoded(resp2, b">" + resp2[1:])
    for client in listeners.values():
        client.push(message, reveals_data)
    return len(listeners)
