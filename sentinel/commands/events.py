"""Pub/sub on a sentinel: clients subscribe to its events, and other sentinels publish hellos to it."""

from sentinel.commands.client import Client, SentinelServer
from sentinel.commands.table import command
from sentinel.core.effects import Event
from sentinel.shell.clock import now_ms
from slotwise_kit.addresses import Address
from slotwise_kit.failover.hello import HELLO_CHANNEL
from slotwise_kit.resp.replies import CommandError, Reply
from slotwise_kit.resp.words import to_bytes
from slotwise_kit.server.command import FAST, PUBSUB


def broadcast(server: SentinelServer, event: Event) -> None:
    channel, inside, outside = map(to_bytes, (event.kind, event.text, _for_outsiders(server, event)))
    server.pubsub.publish(channel, inside, audience=lambda client: not client.published)
    server.pubsub.publish(channel, outside, audience=lambda client: client.published)


def _for_outsiders(server: SentinelServer, event: Event) -> str:
    """Client libraries connect to the address in +switch-master, so it must work where they are."""
    name, *words = event.text.split(" ")
    group = server.service.machine.groups.get(name)
    if event.kind != "+switch-master" or group is None:
        return event.text
    parts = [name]
    for address in (Address(words[0], int(words[1])), Address(words[2], int(words[3]))):
        node = group.find_node(address)
        parts += map(str, (node and node.published_address) or address)
    return " ".join(parts)


@command("PUBLISH", 3, PUBSUB | FAST, channels=slice(1, 2))
def publish(client: Client, args: list[str]) -> Reply:
    """Take a hello message from another sentinel."""
    if args[0] != HELLO_CHANNEL:
        raise CommandError("ERR Only HELLO messages are accepted by Sentinel instances.")
    client.machine.receive_hello(now_ms(), args[1])
    return 1
