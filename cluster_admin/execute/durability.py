"""Telling one node its mode, and one sentinel of a loss."""

from cluster_admin.errors import AdminError, RefusedError
from cluster_admin.model.topology import InnerAddress
from cluster_admin.remote.peers import Peer, text_fields
from cluster_admin.remote.waiting import wait_until_clear

NOTICE_S = 10.0


async def set_mode(node: Peer, mode: str) -> str | None:
    """Returns why the mode will not last over a restart, if so."""
    await node.call("CONFIG", "SET", "replication-durability", mode)
    try:
        if not any(text_fields(await node.call("CONFIG", "GET", "replication-durability-file")).values()):
            await node.call("CONFIG", "REWRITE")
    except RefusedError as error:
        return f"{node.address}: {error.reply}"
    return None


def unsaved_mode(mode: str, reasons: list[str]) -> AdminError:
    headline = (
        f"the cluster runs in {mode} mode, but these nodes could not save that. Put "
        f"'replication-durability {mode}' in their configuration before they restart:"
    )
    return AdminError("\n  ".join([headline, *reasons]))


async def accept_loss(sentinel: Peer, name: str, survivor: InnerAddress) -> None:
    """The sentinel knows the node by its IP or by its host name, and may not have noticed its return yet."""

    async def obstacle() -> str | None:
        for host in dict.fromkeys((survivor.ip, survivor.host)):
            try:
                await sentinel.call("SENTINEL", "ACCEPT-LOSS", name, host, survivor.port)
                return None
            except RefusedError as error:
                if not error.reply.startswith("NOGOODSLAVE"):
                    raise
        return f"sentinel {sentinel.address} cannot reach {survivor.ip}:{survivor.port}"

    await wait_until_clear(obstacle, NOTICE_S)
