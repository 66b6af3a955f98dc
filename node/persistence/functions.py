"""Function libraries, which are stored beside the keys as their source text."""

from node.core.node import Node
from node.persistence.errors import UnsupportedDataError


def function_sources(node: Node) -> list[bytes]:
    return []


def replace_functions(node: Node, sources: list[bytes]) -> None:
    """All or nothing. Raises CorruptDataError."""
    if sources:
        raise UnsupportedDataError("cannot load a function library")
