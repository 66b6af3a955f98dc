"""INSYNC: what sentinels send to a primary under `replication-durability sync`."""

from typing import TYPE_CHECKING, Final

from node.core.call import Call
from node.dispatch.table import command
from node.replication.manager import Replication
from slotwise_kit.resp.replies import OK, CommandError, Reply
from slotwise_kit.server.command import ADMIN, NO_MULTI, NO_SCRIPT, SKIP_MONITOR, SKIP_SLOWLOG, STALE
from slotwise_kit.server.given import given

if TYPE_CHECKING:
    from node.replication.insync.leader import Leader

_FLAGS: Final = ADMIN | NO_SCRIPT | NO_MULTI | STALE | SKIP_MONITOR | SKIP_SLOWLOG


@command("INSYNC EXCHANGE", arity=3, flags=_FLAGS, group="server", usage="<report>")
@given(Replication)
def insync_exchange(replication: Replication, call: Call, args: list[bytes]) -> Reply:
    """For sentinels: report the stored in-sync set, and wait for the primary's proposal."""
    from slotwise_kit.failover.insync import BadMessageError, decode_report  # Start-up has no need of it.

    try:
        report = decode_report(args[2])
    except BadMessageError as error:
        raise CommandError(f"ERR Invalid report: {error}") from None
    return _leader(replication).exchange(call.client, report)


@command("INSYNC ACCEPT-LOSS", arity=2, flags=_FLAGS, group="server")
@given(Replication)
def insync_accept_loss(replication: Replication, call: Call, args: list[bytes]) -> Reply:
    """For sentinels: have this primary serve its data, although it may lack acknowledged writes."""
    _leader(replication).accept_loss()
    return OK


def _leader(replication: Replication) -> "Leader":
    leader = replication.durability.leader
    if leader is None:
        raise CommandError("ERR This node is not a primary with 'replication-durability sync'")
    return leader
