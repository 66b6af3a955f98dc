"""Which line counts when the saved state and the operator's configuration both set a thing.

A state file holds the same lines as a rewritten config file. It also holds, for each such line of
the read-only config file, `configured DIGEST KEY...`, so that a later edit there is noticed and wins.
"""

import hashlib
from collections.abc import Iterable
from typing import Final

from sentinel.config.values import GLOBAL_SETTINGS
from sentinel.core.effects import Words
from slotwise_kit.config.syntax import Line, format_line

_SINGLE_DIRECTIVES: Final = (*GLOBAL_SETTINGS, "myid", "current-epoch")
_LISTING_DIRECTIVES: Final = ("known-replica", "known-slave", "known-sentinel")
_PROMISES: Final = ("current-epoch", "config-epoch", "leader-epoch", "insync")
# No edit of a read-only file may take back an identity, an epoch or a vote.
_LEARNED_DIRECTIVES: Final = ("myid", *_PROMISES)


def key_of(words: Words) -> Words | None:
    """What a line sets, such that two lines with one key are rivals. None if it is never rewritten."""
    name = words[0].lower()
    if name == "loglevel":
        return (name,)
    if name == "user":
        return (name, *words[1:2])
    if name != "sentinel" or len(words) < 2:
        return None
    directive = words[1].lower()
    if directive in _SINGLE_DIRECTIVES:
        return (name, directive)
    if directive in _LISTING_DIRECTIVES:
        return (name, directive, *words[2:])
    if directive == "rename-command":
        return (name, directive, *words[2:3], *(word.upper() for word in words[3:4]))
    return (name, directive, *words[2:3])


def marks_for(configured: Iterable[Line]) -> list[Words]:
    return [("configured", _digest(line), *key) for key, line in _by_key(configured).items()]


def prefer_saved(lines: list[Line], saved_in: Words) -> list[Line]:
    """Drop an included or command-line `monitor` or epoch that the saved state has a later value for."""
    saved = _by_key(line for line in lines if line.source in saved_in)
    settled = {key for key in saved if key[0] == "sentinel" and key[1] in ("monitor", *_PROMISES)}
    return [line for line in lines if line.source in saved_in or key_of(line.words) not in settled]


def merged(configured: list[Line], saved: list[Line]) -> list[Line]:
    """The saved state, with whatever has changed in the config file since it was saved."""
    old_digests = {
        line.values[1:]: line.values[0] for line in saved if line.name == "configured" and line.values
    }
    state, wanted = _by_key(saved), _by_key(configured)
    for key in old_digests.keys() - wanted.keys():
        if not _is_learned(key):
            state.pop(key, None)
    for key, line in wanted.items():
        if _digest(line) == old_digests.get(key) or (key in state and _is_learned(key)):
            continue
        epoch = state.get(("sentinel", "config-epoch", *key[2:]))
        if _is_monitor(line) and key in state and epoch is not None and epoch.words[-1] != "0":
            # There has been a failover, so only the quorum is the file's to change.
            state[key] = state[key]._replace(words=(*state[key].words[:-1], line.words[-1]))
        else:
            state[key] = line
    monitored = {key[2:3] for key, line in state.items() if _is_monitor(line)}
    kept = [line for key, line in state.items() if len(key) < 3 or key[2:3] in monitored]
    return [line for line in configured if key_of(line.words) is None] + kept


def _by_key(lines: Iterable[Line]) -> dict[Words, Line]:
    return {key: line for line in lines if (key := key_of(line.words)) is not None}


def _digest(line: Line) -> str:
    return hashlib.sha256(format_line(line.words).encode()).hexdigest()


def _is_monitor(line: Line) -> bool:
    return (key_of(line.words) or ())[:2] == ("sentinel", "monitor")


def _is_learned(key: Words) -> bool:
    return len(key) > 1 and key[0] == "sentinel" and key[1] in _LEARNED_DIRECTIVES
