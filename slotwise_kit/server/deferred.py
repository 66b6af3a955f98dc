"""Replies that a handler cannot give at once."""

from collections.abc import Awaitable, Callable

import trio

from slotwise_kit.resp.replies import NO_REPLY, Reply
from slotwise_kit.server.call import BaseCall
from slotwise_kit.server.client import ClientT


def defer(call: BaseCall[ClientT], nursery: trio.Nursery, work: Callable[[], Awaitable[Reply]]) -> Reply:
    """Return this from a handler to answer with the result of `work`, which may raise CommandError.

    Other clients are served meanwhile, and this one's later requests wait their turn.
    """
    server, client, command = call.server, call.client, call.command

    async def answer() -> None:
        try:
            reply = await work()
        except Exception as error:
            reply = server.failure_of(command, error)
        client.finish(reply)

    client.awaits_reply = True
    nursery.start_soon(answer)
    return NO_REPLY
