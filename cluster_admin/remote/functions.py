"""Function libraries. They belong to no slot, so every primary needs its own copy."""

from cluster_admin.errors import RefusedError
from cluster_admin.remote.peers import Peer


async def library_codes(peer: Peer) -> set[bytes]:
    try:
        libraries = await peer.call("FUNCTION", "LIST", "WITHCODE")
    except RefusedError as error:
        if "unknown command" in error.reply:  # Before Redis 7.
            return set()
        raise
    return {library[library.index(b"library_code") + 1] for library in libraries}


async def load_library(peer: Peer, code: bytes, replace: bool = False) -> None:
    """Without `replace`, a library that the server has under the same name stays."""
    try:
        await peer.call("FUNCTION", "LOAD", *(["REPLACE"] if replace else []), code)
    except RefusedError as error:
        if not error.reply.startswith("ERR Library "):
            raise
