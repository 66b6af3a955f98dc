"""Glob patterns, matched in time bounded by pattern times text. Redis: `stringmatchlen` in util.c."""

import re
from functools import lru_cache
from typing import Final

_MAX_CACHED_PATTERN_BYTES: Final = 256
_TOKEN: Final = re.compile(rb"\*++|\\.|\[\^?+(?:\\.|[^\]]-.|[^\]])*+\]?|.", re.DOTALL)
_CLASS_ITEM: Final = re.compile(rb"\\(.)|([^\]])-(.)|([^\]])", re.DOTALL)


class Glob:
    """A compiled pattern: `*`, `?`, `[a-z]`, `[^a]` and backslash escapes.

    The stars cut it into pieces of fixed width. Taking the leftmost place for each piece is always
    right, so nothing is ever tried twice, whereas one regular expression could backtrack without bound.
    """

    def __init__(self, pattern: bytes, ignore_case: bool = False) -> None:
        self._pieces: list[list[bytes]] = [[]]
        for token in _TOKEN.findall(pattern):
            if token.startswith(b"*"):
                self._pieces.append([])
            else:
                self._pieces[-1].append(token)
        self._width = sum(len(piece) for piece in self._pieces)
        self._flags = re.DOTALL | re.IGNORECASE if ignore_case else re.DOTALL
        self._compiled: list[re.Pattern[bytes]] = []

    def matches(self, text: bytes) -> bool:
        if len(text) < self._width:
            return False
        if not self._compiled:
            self._compiled = [
                re.compile(b"".join(map(_translate, piece)), self._flags) for piece in self._pieces
            ]
        compiled = self._compiled
        if len(compiled) == 1:
            return compiled[0].fullmatch(text) is not None
        position = len(self._pieces[0])
        tail = len(text) - len(self._pieces[-1])
        if not compiled[0].match(text) or not compiled[-1].match(text, tail):
            return False
        for index in range(1, len(compiled) - 1):
            found = compiled[index].search(text, position, tail)
            if found is None:
                return False
            position = found.end()
        return True


def glob_match(pattern: bytes, text: bytes, ignore_case: bool = False) -> bool:
    """Match once. To match many texts, keep a `Glob`."""
    build = _cached_glob if len(pattern) <= _MAX_CACHED_PATTERN_BYTES else Glob
    return build(pattern, ignore_case).matches(text)


_cached_glob: Final = lru_cache(maxsize=1024)(Glob)


def _translate(token: bytes) -> bytes:
    """The regular expression for a token that stands for one byte."""
    if token == b"?":
        return b"."
    if not token.startswith(b"["):
        return re.escape(token[-1:])
    negated = token.startswith(b"[^")
    ranges = b""
    for escaped, first, last, plain in _CLASS_ITEM.findall(token, 2 if negated else 1):
        low, high = sorted((first, last)) if first else (escaped or plain,) * 2
        ranges += b"\\x%02x-\\x%02x" % (low[0], high[0])
    if not ranges:
        return b"." if negated else b"(?!)"
    return b"[%s%s]" % (b"^" if negated else b"", ranges)
