"""PULSE: how sentinels hear that a node is busy, and tell one that was stalled that it is still primary."""

from functools import partial

from node.core.call import Call
from node.dispatch.table import command
from node.replication.role_check import MAX_SENTINELS, Confirmation, RoleCheck
from node.server.pulse import Pulse
from slotwise_kit.resp.numbers import INT64_MAX
from slotwise_kit.resp.replies import NO_REPLY, OK, CommandError, Reply
from slotwise_kit.server.arguments import integer_between
from slotwise_kit.server.command import ALLOW_BUSY, NO_MULTI, SKIP_MONITOR
from slotwise_kit.server.declarations import OPERATOR
from slotwise_kit.server.given import given

_pulse = partial(command, flags=OPERATOR | NO_MULTI | ALLOW_BUSY | SKIP_MONITOR, group="server")


@_pulse("PULSE LISTEN", arity=2)
@given(Pulse)
def pulse_listen(pulse: Pulse, call: Call, args: list[bytes]) -> Reply:
    """For sentinels: after the reply, carry only a byte now and then while the node is too busy to answer."""
    client, connection = call.client, call.client.connection
    if client.trusted or client.is_replica:
        raise CommandError("ERR PULSE LISTEN needs a connection of its own")
    if not pulse.add_listener(connection.fd):
        raise CommandError("ERR This node has no pulse just now; see its log")
    # Not at the end of the turn, when a long command of another client may have caused beats already.
    client.reply(OK)
    connection.closing = True
    connection.flush()
    return NO_REPLY


@_pulse("PULSE WATCH", arity=4, usage="<sentinel-id> <down-after-ms>")
@given(RoleCheck)
def pulse_watch(check: RoleCheck, call: Call, args: list[bytes]) -> Reply:
    """For sentinels: say after how long a silence this one takes the node to be down."""
    check.sentinels.introduce(args[2], integer_between(args[3], 1, INT64_MAX))
    return OK


@_pulse("PULSE CONFIRM", arity=6, usage="<sentinel-id> <token> <sentinels> <has-voted>")
@given(RoleCheck)
def pulse_confirm(check: RoleCheck, call: Call, args: list[bytes]) -> Reply:
    """For sentinels: tell a primary that has woken from a stall that it has not been replaced."""
    sentinels, has_voted = integer_between(args[4], 1, MAX_SENTINELS), integer_between(args[5], 0, 1)
    check.sentinels.hear(args[2], args[3], Confirmation(sentinels, bool(has_voted)))
    check.review()
    return OK
