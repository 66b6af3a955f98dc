"""Publishing, which reaches the replicas or the cluster too. Subscribing is the server core's."""

from typing import Final

from node.core.call import Call
from node.core.write_stream import TO_REPLICAS
from node.dispatch.table import command
from slotwise_kit.resp.replies import Reply
from slotwise_kit.server.command import FAST, MAY_REPLICATE, PUBSUB
from slotwise_kit.server.declarations import ANY_STATE
from slotwise_kit.server.key_specs import NOT_KEY, key_at

_PUBLISHING: Final = PUBSUB | ANY_STATE | FAST | MAY_REPLICATE
_FIRST: Final = slice(1, 2)


@command("PUBLISH", arity=3, flags=_PUBLISHING, group="pubsub", channels=_FIRST)
def publish(call: Call, args: list[bytes]) -> Reply:
    """Send a message to a channel's listeners."""
    return _publish(call, args, by_shard=False)


@command("SPUBLISH", arity=3, keys=key_at(1, NOT_KEY), flags=_PUBLISHING, group="pubsub", channels=_FIRST)
def spublish(call: Call, args: list[bytes]) -> Reply:
    """Send a message to a shard channel's listeners."""
    return _publish(call, args, by_shard=True)


def _publish(call: Call, args: list[bytes], by_shard: bool) -> int:
    pubsub = call.node.pubsub
    # From a transaction or a script, a message may tell of a write that is not yet safe.
    reveals_data = not call.can_block
    if pubsub.relay is not None:
        pubsub.relay(args[1], args[2], by_shard, reveals_data)
    else:
        call.node.stream.add(call.db.index, args, call.targets & TO_REPLICAS)
    return pubsub.publish(args[1], args[2], by_shard, reveals_data)
