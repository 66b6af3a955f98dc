"""What the cluster commands share.

Every node loads these commands, and must start quickly. So they reach the protocol through `cluster_of`
and import none of its state.
"""

from typing import TYPE_CHECKING, Final

from node.core.call import Call
from node.core.command import ADMIN, LOADING, NO_ASYNC_LOADING, STALE
from slotwise_kit.cluster.slots import SLOT_COUNT
from slotwise_kit.resp.numbers import parse_int
from slotwise_kit.resp.replies import CommandError
from slotwise_kit.resp.words import to_text

if TYPE_CHECKING:
    from node.cluster.service import Cluster

DESCRIBES: Final = LOADING | STALE
CHANGES: Final = ADMIN | STALE | NO_ASYNC_LOADING


def cluster_of(call: Call) -> "Cluster":
    if not call.node.config.cluster_enabled:
        raise CommandError("ERR This instance has cluster support disabled")
    from node.cluster.service import Cluster  # Other nodes start sooner without it.

    return call.node.part(Cluster)


def slot_number(text: bytes) -> int:
    slot = parse_int(text)
    if slot is None or not 0 <= slot < SLOT_COUNT:
        raise CommandError("ERR Invalid or out of range slot")
    return slot


def bad_syntax(args: list[bytes]) -> CommandError:
    return CommandError(
        f"ERR unknown subcommand or wrong number of arguments for '{to_text(args[1])}'. Try CLUSTER HELP."
    )
