"""Keeping a node in the cluster for as long as it has to tell clients where their slots went.

Once it has left it answers CLUSTERDOWN, which not every client takes as a reason to fetch the slots anew.
valkey-glide, for one, learns a slot from each MOVED, and fetches them all at most every 15 s.
"""

import trio

from cluster_admin.errors import RefusedError
from cluster_admin.execute.progress import Progress
from cluster_admin.remote.peers import Peer
from slotwise_kit.resp.info import parse_info
from slotwise_kit.resp.words import to_text

DEFAULT_LINGER_S = 3.0
POLL_S = 0.1


async def linger(peer: Peer, had_slots: bool, quiet_s: float, timeout_s: float, progress: Progress) -> None:
    """Return when the node has redirected no one for `quiet_s`, or has no client that it might."""
    try:
        redirects = await _redirects(peer)
        if not (quiet_s and (had_slots or redirects) and await _has_clients(peer)):
            return
        progress.begin(f"  First wait until it has redirected no client for {quiet_s:g} s")
        began_s = redirected_s = trio.current_time()
        while trio.current_time() - redirected_s < quiet_s:
            if redirected_s - began_s > timeout_s:
                progress.warn(f"clients still ask {peer.address} for keys, and will get CLUSTERDOWN from it")
                return
            await trio.sleep(POLL_S)
            if redirects != (redirects := await _redirects(peer)):
                redirected_s = trio.current_time()
    except RefusedError as error:
        progress.warn(f"cannot tell whether clients still use the node: {error}")


async def _redirects(peer: Peer) -> str | None:
    return parse_info(await peer.call("INFO", "errorstats")).get("errorstat_MOVED")


async def _has_clients(peer: Peer) -> bool:
    """Apart from us and the sentinels. If we may not ask, it may have."""
    (listing,) = await peer.try_all([("CLIENT", "LIST", "TYPE", "normal")])
    if not isinstance(listing, bytes):
        return True
    return sum(" name=sentinel-" not in line for line in to_text(listing).splitlines()) > 1
