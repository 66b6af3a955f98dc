"""Function libraries, which are stored beside the keys as their source text."""

from node.persistence.errors import CorruptDataError
from node.scripting.libraries import Libraries
from slotwise_kit.resp.replies import CommandError


def replace_functions(libraries: Libraries, sources: list[bytes]) -> None:
    """All or nothing. Raises CorruptDataError."""
    try:
        libraries.restore(sources, "flush")
    except CommandError as error:
        raise CorruptDataError(f"cannot load a function library: {error}") from None
