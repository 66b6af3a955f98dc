"""Following atomic moves to their end, whoever began them."""

from collections.abc import Callable

import trio

from cluster_admin.errors import AdminError, RefusedError, UnreachableError
from cluster_admin.model.health import describe_move
from cluster_admin.model.moves import Move
from cluster_admin.model.topology import Member, Topology
from cluster_admin.remote.peers import Peers
from cluster_admin.remote.survey import count_running_moves, running_moves

FIRST_POLL_S = 0.005
SLOWEST_POLL_S = 0.05
LISTING_INTERVAL_S = 0.5  # The listing also has up to a thousand moves that have ended.


class StalledError(AdminError):
    """A move has made no progress for the whole timeout."""

    def __init__(self, message: str, can_be_cancelled: bool) -> None:
        super().__init__(message)
        self.can_be_cancelled = can_be_cancelled


async def await_moves(
    peers: Peers,
    topology: Topology,
    node: Member,
    timeout_s: float,
    show: Callable[[Move], None] = lambda move: None,
) -> None:
    """Return when the node has no move left, or cannot say. The timeout is for a time without progress."""
    peer, pause_s = peers.node(node.address), FIRST_POLL_S
    moves: tuple[Move, ...] = ()
    progressed_s = trio.current_time()
    list_at_s = progressed_s + min(LISTING_INTERVAL_S, timeout_s / 2)
    try:
        while await count_running_moves(peer):
            if (now_s := trio.current_time()) >= list_at_s:
                before, moves = moves, await running_moves(peer)
                list_at_s = now_s + LISTING_INTERVAL_S
                if list(map(_progress, moves)) != list(map(_progress, before)):
                    progressed_s = now_s
                elif now_s - progressed_s > timeout_s:
                    stuck = describe_move(topology, moves[0]) if moves else f"{node} is moving slots"
                    raise StalledError(
                        f"gave up after {timeout_s:g} s without progress: {stuck}",
                        not any(move.is_changing_hands for move in moves),
                    )
                for move in moves[:1]:
                    show(move)
            await trio.sleep(pause_s)
            pause_s = min(SLOWEST_POLL_S, pause_s * 1.5)
    except (UnreachableError, RefusedError):
        # It has failed, or has given away its last slot and loads its new primary's data.
        await trio.sleep(SLOWEST_POLL_S)


def _progress(move: Move) -> tuple[object, ...]:
    """After the snapshot, clients' writes keep the bytes growing even if the move is stuck."""
    return move.name, move.state, move.state.endswith(("snapshotting", "snapshot")) and move.copied_bytes
