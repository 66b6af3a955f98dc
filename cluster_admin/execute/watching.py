"""Telling one sentinel what to watch."""

from collections.abc import Sequence

from cluster_admin.errors import RefusedError
from cluster_admin.model.topology import InnerAddress
from cluster_admin.remote.peers import Peer
from slotwise_kit.net.link import Word

# Redis's sentinels retry after twice their failover-timeout, which by default would be six minutes.
MIN_FAILOVER_TIMEOUT_MS = 10_000


async def start_watching(
    sentinel: Peer, name: str, primary: InnerAddress, login: Sequence[str], quorum: int, down_after_ms: int
) -> None:
    """Register a primary by its host name, or by its IP if the sentinel does not resolve names."""
    settings: list[Word] = ["down-after-milliseconds", down_after_ms]
    settings += ["failover-timeout", max(MIN_FAILOVER_TIMEOUT_MS, 3 * down_after_ms)]
    for option, value in zip(("auth-pass", "auth-user"), reversed(login), strict=False):
        settings += [option, value]

    async def monitor(host: str) -> None:
        # Sent in one write, so that killing us cannot leave a watch without its settings.
        await sentinel.call_all(
            [("SENTINEL", "MONITOR", name, host, primary.port, quorum), ("SENTINEL", "SET", name, *settings)]
        )

    try:
        await monitor(primary.host)
    except RefusedError as error:
        if primary.host == primary.ip or "hostname" not in error.reply:
            raise
        await monitor(primary.ip)


async def stop_watching(sentinel: Peer, name: str) -> None:
    try:
        await sentinel.call("SENTINEL", "REMOVE", name)
    except RefusedError as error:
        if "No such master" not in error.reply:
            raise
