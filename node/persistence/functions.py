"""Function libraries, which are stored beside the keys as their source text."""

from node.core.node import Node
from node.persistence.errors import CorruptDataError
from node.scripting.engine import Scripting
from slotwise_kit.resp.replies import CommandError


def function_sources(node: Node) -> list[bytes]:
    return node.part(Scripting).libraries.sources()


def replace_functions(node: Node, sources: list[bytes]) -> None:
    """All or nothing. Raises CorruptDataError."""
    try:
        node.part(Scripting).libraries.restore(sources, "flush")
    except CommandError as error:
        raise CorruptDataError(f"cannot load a function library: {error}") from None
