"""Hands the packing directives to the value types, which know nothing of the config."""

from typing import Final

from node.core.node import Node
from node.store.packing import LIMITS

_DIRECTIVES: Final = (
    "hash-max-listpack-entries",
    "hash-max-listpack-value",
    "list-max-listpack-size",
    "set-max-intset-entries",
    "set-max-listpack-entries",
    "set-max-listpack-value",
    "zset-max-listpack-entries",
    "zset-max-listpack-value",
)


def follow_packing_limits(node: Node) -> None:
    """A new limit applies to a value when that next grows or is loaded."""

    def apply() -> None:
        for directive in _DIRECTIVES:
            name = directive.replace("-", "_")
            setattr(LIMITS, name, getattr(node.config, name))

    node.config.follow(apply, *_DIRECTIVES)
