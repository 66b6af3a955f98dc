"""What the cluster commands share.

Every node loads these commands, and must start quickly. So they are given the cluster by
`in_cluster`, and import none of its state.
"""

from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, Concatenate, Final, NamedTuple, ParamSpec

from node.cluster.protocol import slot_sets
from slotwise_kit.cluster.slots import SLOT_COUNT
from slotwise_kit.resp.numbers import parse_int
from slotwise_kit.resp.replies import CommandError, Reply
from slotwise_kit.server.command import ADMIN, LOADING, NO_ASYNC_LOADING, STALE
from slotwise_kit.server.given import given

if TYPE_CHECKING:
    from node.cluster.service import Cluster

DESCRIBES: Final = LOADING | STALE
CHANGES: Final = ADMIN | STALE | NO_ASYNC_LOADING

Rest = ParamSpec("Rest")


class ClusterMode(NamedTuple):
    cluster: "Cluster | None"  # None unless `cluster-enabled` is on.


def in_cluster(handler: Callable[Concatenate["Cluster", Rest], Reply]) -> Callable[Rest, Reply]:
    """Give a handler the cluster, and refuse its command on a node that has none."""

    def checked(mode: ClusterMode, /, *args: Rest.args, **kwargs: Rest.kwargs) -> Reply:
        if mode.cluster is None:
            raise CommandError("ERR This instance has cluster support disabled")
        return handler(mode.cluster, *args, **kwargs)

    return given(ClusterMode)(wraps(handler)(checked))


def slot_number(text: bytes) -> int:
    slot = parse_int(text)
    if slot is None or not 0 <= slot < SLOT_COUNT:
        raise CommandError("ERR Invalid or out of range slot")
    return slot


def slot_span(first: int, last: int) -> int:
    if first > last:
        raise CommandError(f"ERR Start slot number {first} is greater than end slot number {last}")
    return slot_sets.span(first, last)
