"""Keeps a deleted key from coming back out of a migration that was cut short.

After a MIGRATE with no answer, or a failover of its source, a key may be on both nodes. The source's copy
counts. Were it removed, clients would be sent on to the target's. So in sync mode, until such a slot has
finished moving, its keys can be read and added to but not removed.
"""

from typing import Final

from node.core.command import DENY_OOM, MAY_REPLICATE, WRITE, Command

MAY_HAVE_STALE_COPY: Final = (
    "TRYAGAIN The move of this key's slot was interrupted. "
    "Until 'cluster-admin fix' finishes it, nothing may delete or expire the key"
)

_STORE_STRINGS: Final = ("set", "setnx", "mset", "msetnx")
_SET_DEADLINES: Final = (b"EX", b"PX", b"EXAT", b"PXAT")


def may_remove_keys(command: Command, args: list[bytes]) -> bool:
    """Now or by a deadline. Errs on the side of yes."""
    if not command.flags & (WRITE | MAY_REPLICATE):
        return False
    if command.name in _STORE_STRINGS:
        return command.name == "set" and any(word.upper() in _SET_DEADLINES for word in args[3:])
    # What is overwritten can be overwritten with an empty result.
    return not command.flags & DENY_OOM or any(
        "delete" in access or access.startswith("OW") for _, access in command.key_accesses(args)
    )
