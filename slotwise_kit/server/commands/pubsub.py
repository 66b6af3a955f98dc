"""Subscribing: by channel, by pattern and by shard. What PUBLISH does is up to each program."""

from typing import Final

from slotwise_kit.resp.glob import Glob
from slotwise_kit.resp.replies import NO_REPLY, CommandError, Reply
from slotwise_kit.server.arguments import subcommand_syntax_error
from slotwise_kit.server.client import CHANNEL, PATTERN, SHARD
from slotwise_kit.server.command import NO_SCRIPT, PUBSUB, WHILE_SUBSCRIBED
from slotwise_kit.server.commands.table import Call, command
from slotwise_kit.server.declarations import ANY_STATE
from slotwise_kit.server.key_specs import NOT_KEY, key_range

_ANY_TIME: Final = PUBSUB | ANY_STATE
_LISTENING: Final = _ANY_TIME | NO_SCRIPT | WHILE_SUBSCRIBED
_ALL: Final = slice(1, None)
_SHARD_CHANNELS: Final = key_range(1, NOT_KEY)


@command("SUBSCRIBE", arity=-2, flags=_LISTENING, group="pubsub", channels=_ALL)
def subscribe(call: Call, args: list[bytes]) -> Reply:
    """Listen to channels."""
    return _subscribe(call, CHANNEL, args[1:])


@command("PSUBSCRIBE", arity=-2, flags=_LISTENING, group="pubsub", patterns=_ALL)
def psubscribe(call: Call, args: list[bytes]) -> Reply:
    """Listen to the channels that match patterns."""
    return _subscribe(call, PATTERN, args[1:])


@command("SSUBSCRIBE", arity=-2, keys=_SHARD_CHANNELS, flags=_LISTENING, group="pubsub", channels=_ALL)
def ssubscribe(call: Call, args: list[bytes]) -> Reply:
    """Listen to shard channels."""
    if not call.can_block:
        raise CommandError("ERR SSUBSCRIBE isn't allowed for a DENY BLOCKING client")
    return _subscribe(call, SHARD, args[1:])


@command("UNSUBSCRIBE", arity=-1, flags=_LISTENING, group="pubsub")
def unsubscribe(call: Call, args: list[bytes]) -> Reply:
    """Stop listening to some channels, or to all."""
    return _unsubscribe(call, CHANNEL, args[1:])


@command("PUNSUBSCRIBE", arity=-1, flags=_LISTENING, group="pubsub")
def punsubscribe(call: Call, args: list[bytes]) -> Reply:
    """Stop listening to some patterns, or to all."""
    return _unsubscribe(call, PATTERN, args[1:])


@command("SUNSUBSCRIBE", arity=-1, keys=_SHARD_CHANNELS, flags=_LISTENING, group="pubsub")
def sunsubscribe(call: Call, args: list[bytes]) -> Reply:
    """Stop listening to some shard channels, or to all."""
    return _unsubscribe(call, SHARD, args[1:])


@command("PUBSUB CHANNELS", arity=-2, flags=_ANY_TIME, group="pubsub", usage="[<pattern>]")
def pubsub_channels(call: Call, args: list[bytes]) -> Reply:
    """List the channels that have listeners."""
    return _channels(call, CHANNEL, args)


@command("PUBSUB SHARDCHANNELS", arity=-2, flags=_ANY_TIME, group="pubsub", usage="[<pattern>]")
def pubsub_shardchannels(call: Call, args: list[bytes]) -> Reply:
    """List the shard channels that have listeners."""
    return _channels(call, SHARD, args)


@command("PUBSUB NUMSUB", arity=-2, flags=_ANY_TIME, group="pubsub", usage="[<channel> ...]")
def pubsub_numsub(call: Call, args: list[bytes]) -> Reply:
    """Count each channel's listeners, leaving patterns aside."""
    return _listener_counts(call, CHANNEL, args[2:])


@command("PUBSUB SHARDNUMSUB", arity=-2, flags=_ANY_TIME, group="pubsub", usage="[<channel> ...]")
def pubsub_shardnumsub(call: Call, args: list[bytes]) -> Reply:
    """Count each shard channel's listeners."""
    return _listener_counts(call, SHARD, args[2:])


@command("PUBSUB NUMPAT", arity=2, flags=_ANY_TIME, group="pubsub")
def pubsub_numpat(call: Call, args: list[bytes]) -> Reply:
    """Count the patterns that have listeners."""
    return len(call.server.pubsub.listeners[PATTERN])


# Confirmations bypass `BaseClient.reply`: like any push, they are sent even under CLIENT REPLY OFF.
def _subscribe(call: Call, kind: int, names: list[bytes]) -> Reply:
    for name in names:
        call.client.out.add(call.server.pubsub.subscribe(call.client, kind, name))
    return NO_REPLY


def _unsubscribe(call: Call, kind: int, names: list[bytes]) -> Reply:
    client = call.client
    chosen: list[bytes | None] = [*(names or client.subscriptions[kind])]
    for name in chosen or [None]:
        client.out.add(call.server.pubsub.unsubscribe(client, kind, name))
    return NO_REPLY


def _channels(call: Call, kind: int, args: list[bytes]) -> Reply:
    if len(args) > 3:
        raise subcommand_syntax_error(args)
    glob = Glob(args[2] if len(args) == 3 else b"*")
    return [name for name in call.server.pubsub.listeners[kind] if glob.matches(name)]


def _listener_counts(call: Call, kind: int, names: list[bytes]) -> Reply:
    counts: list[Reply] = []
    for name in names:
        counts += [name, len(call.server.pubsub.listeners[kind].get(name, ()))]
    return counts
