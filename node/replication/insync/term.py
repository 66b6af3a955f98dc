"""The last in-sync epoch that a copy saw, and whose snapshot may replace it. Redis has no counterpart."""

import re
from typing import Final, NamedTuple

_TERM: Final = rb"([0-9a-f]{1,40}):([0-9]{1,19})"


class Term(NamedTuple):
    """An epoch of one shard's in-sync set."""

    lineage: str
    epoch: int

    def __str__(self) -> str:
        return f"{self.lineage}:{self.epoch}"


def parse_term(word: bytes) -> Term | None:
    match = re.fullmatch(_TERM, word)
    return Term(match[1].decode(), int(match[2])) if match else None


def may_replace(source: Term | None, copy: Term | None) -> bool:
    """Whether a full sync may overwrite `copy`. A source that does not hold the set has no term.

    The copy may be the last one with some acknowledged write, which a primary that restarted empty, or
    one that has been deposed without knowing it, does not have.
    """
    if copy is None:
        return True
    return source is not None and (source.lineage != copy.lineage or source.epoch >= copy.epoch)


def keeps_membership(source: Term | None, copy: Term | None) -> bool:
    """Whether a copy still has all that it acknowledged, after a full sync from the primary of `source`."""
    if source is None or copy is None:
        return False
    return source.lineage == copy.lineage and source.epoch >= copy.epoch


def later_term(known: Term | None, announced: Term) -> Term:
    """The term of a copy that has applied a stream in which `announced` began."""
    is_stale = known is not None and known.lineage == announced.lineage and known.epoch > announced.epoch
    return known if known is not None and is_stale else announced
