"""Pub/sub on a sentinel: clients subscribe to its events, and other sentinels publish hellos to it."""

from typing import Final

from sentinel.commands.client import Client, Clients
from sentinel.commands.table import command
from sentinel.core.effects import Event
from sentinel.shell.clock import now_ms
from slotwise_kit.addresses import Address
from slotwise_kit.failover.hello import HELLO_CHANNEL
from slotwise_kit.resp.glob import glob_match
from slotwise_kit.resp.replies import CommandError, Push, Reply, Several
from slotwise_kit.resp.words import to_bytes

_PUBSUB: Final = ("pubsub", "slow")


def broadcast(clients: Clients, event: Event) -> None:
    for client in clients.subscribers:
        text = _for_outsiders(clients, event) if client.is_outsider else event.text
        if event.kind in client.channels:
            client.connection.send(Push(["message", event.kind, text]))
        for pattern in client.patterns:
            if glob_match(to_bytes(pattern), to_bytes(event.kind)):
                client.connection.send(Push(["pmessage", pattern, event.kind, text]))


def _for_outsiders(clients: Clients, event: Event) -> str:
    """Client libraries connect to the address in +switch-master, so it must work where they are."""
    name, *words = event.text.split(" ")
    group = clients.service.machine.groups.get(name)
    if event.kind != "+switch-master" or group is None:
        return event.text
    parts = [name]
    for address in (Address(words[0], int(words[1])), Address(words[2], int(words[3]))):
        node = group.find_node(address)
        parts += map(str, (node and node.published_address) or address)
    return " ".join(parts)


def _change(client: Client, held: dict[str, None], kind: str, names: list[str]) -> Reply:
    """Subscribe or unsubscribe, with one confirmation for each name."""
    confirmations: list[Reply] = []
    for name in names or list(held):
        if "unsubscribe" in kind:
            held.pop(name, None)
        else:
            held[name] = None
        confirmations.append(Push([kind, name, len(client.channels) + len(client.patterns)]))
    count = len(client.channels) + len(client.patterns)
    if count:
        client.clients.subscribers[client] = None
    else:
        client.clients.subscribers.pop(client, None)
    return Several(confirmations or [Push([kind, None, count])])


@command("subscribe", -2, _PUBSUB)
def subscribe(client: Client, args: list[str]) -> Reply:
    """Listen to events of these kinds."""
    return _change(client, client.channels, "subscribe", args)


@command("unsubscribe", -1, _PUBSUB)
def unsubscribe(client: Client, args: list[str]) -> Reply:
    """Stop listening to events of these kinds."""
    return _change(client, client.channels, "unsubscribe", args)


@command("psubscribe", -2, _PUBSUB)
def psubscribe(client: Client, args: list[str]) -> Reply:
    """Listen to events whose kinds match these patterns."""
    return _change(client, client.patterns, "psubscribe", args)


@command("punsubscribe", -1, _PUBSUB)
def punsubscribe(client: Client, args: list[str]) -> Reply:
    """Stop listening to these patterns."""
    return _change(client, client.patterns, "punsubscribe", args)


@command("publish", 3, ("pubsub", "fast"))
def publish(client: Client, args: list[str]) -> Reply:
    """Take a hello message from another sentinel."""
    if args[0] != HELLO_CHANNEL:
        raise CommandError("ERR Only HELLO messages are accepted by Sentinel instances.")
    client.machine.receive_hello(now_ms(), args[1])
    return 1
