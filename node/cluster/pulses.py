"""Listening to each peer's pulse on its bus port: see `server.pulse`. Redis has no counterpart."""

from collections.abc import Callable
from functools import partial

import trio

from node.cluster.bus import Bus
from node.cluster.protocol import codec
from node.cluster.protocol.context import Context
from node.cluster.protocol.messages import HAS_PULSE, Kind
from node.cluster.protocol.topology import Member
from node.core.node import Node
from slotwise_kit.failover.beats import listen_for_beats
from slotwise_kit.process.log import VERBOSE, log


class PeerPulses:
    def __init__(self, node: Node, context: Context, bus: Bus, on_beat: Callable[[Member], None]) -> None:
        self._node = node
        self._context = context
        self._bus = bus
        self._on_beat = on_beat
        self._listening: dict[Member, tuple[tuple[str, int], trio.CancelScope]] = {}

    def answered(self, member: Member, ip: str) -> None:
        """The member has replied at this IP, so now is the time to begin, or to follow it there."""
        where = (ip, member.address.bus_port)
        if member in self._listening and self._listening[member][0] != where:
            self._stop(member)
        if member not in self._listening and member.mflags & HAS_PULSE:
            scope = trio.CancelScope()
            self._listening[member] = (where, scope)
            self._node.spawn(partial(self._listen, member, ip, scope))

    def drop_former_members(self) -> None:
        members = self._context.topology.members
        for member in [each for each in self._listening if members.get(each.id) is not each]:
            self._stop(member)

    def _stop(self, member: Member) -> None:
        self._listening.pop(member)[1].cancel()

    async def _listen(self, member: Member, ip: str, scope: trio.CancelScope) -> None:
        with scope:
            try:
                with await self._bus.open_stream(member, ip) as stream:
                    await stream.send_all(codec.encode(self._context.message(Kind.LISTEN)))
                    await listen_for_beats(stream, partial(self._on_beat, member))
            except OSError as error:
                log.log(VERBOSE, "Cluster bus: lost the pulse of %s: %s", member.label, error)
        if not scope.cancel_called:
            del self._listening[member]
