"""Words in a line, as inline requests and config files spell them. Redis: `sdssplitargs` in sds.c."""

import re
from typing import Final

_SPACE: Final = b" \t\r\n\v\f"
_BARE: Final = re.compile(rb"""[^ \t\r\n"']*""")
_DOUBLE_QUOTED: Final = re.compile(rb'"((?:[^"\\]|\\.)*+)"', re.DOTALL)
_SINGLE_QUOTED: Final = re.compile(rb"'((?:\\'|[^'])*+)'")
_ESCAPE: Final = re.compile(rb"\\(x[0-9a-fA-F]{2}|.)", re.DOTALL)
_UNPRINTABLE: Final = re.compile(rb'[^ -~]|["\\]')
_CONTROLS: Final = {b"n": b"\n", b"r": b"\r", b"t": b"\t", b"b": b"\b", b"a": b"\a"}
_ESCAPED: Final = {byte: b"\\" + letter for letter, byte in _CONTROLS.items()} | {
    b'"': b'\\"',
    b"\\": b"\\\\",
}


def to_text(data: bytes) -> str:
    """Decode any bytes so that `to_bytes` gives the same ones back."""
    return data.decode("utf-8", "surrogateescape")


def to_bytes(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def split_words(line: bytes) -> list[bytes]:
    """Split at white space, honouring quotes. Raises ValueError if they are unbalanced."""
    words = []
    position = 0
    while position < len(line):
        if line[position] in _SPACE:
            position += 1
        else:
            word, position = read_word(line, position)
            words.append(word)
    return words


def read_word(line: bytes, start: int) -> tuple[bytes, int]:
    """Return the word at `start` and the position after it. Raises ValueError like `split_words`."""
    bare = _BARE.match(line, start)
    assert bare is not None
    opening = line[bare.end() : bare.end() + 1]
    if opening not in (b'"', b"'"):
        return bare[0], bare.end()
    quoted = (_DOUBLE_QUOTED if opening == b'"' else _SINGLE_QUOTED).match(line, bare.end())
    if quoted is None or (quoted.end() < len(line) and line[quoted.end()] not in _SPACE):
        raise ValueError("unbalanced quotes")
    inner = _ESCAPE.sub(_unescape, quoted[1]) if opening == b'"' else quoted[1].replace(b"\\'", b"'")
    return bare[0] + inner, quoted.end()


def quote(word: bytes) -> bytes:
    """Return printable ASCII in double quotes that `split_words` reads back as `word`."""
    return b'"' + _UNPRINTABLE.sub(_escape, word) + b'"'


def quote_if_needed(word: bytes) -> bytes:
    plain = word and not _UNPRINTABLE.search(word) and not any(byte in word for byte in b" '#")
    return word if plain else quote(word)


def _unescape(match: re.Match[bytes]) -> bytes:
    code = match[1]
    return bytes([int(code[1:], 16)]) if len(code) == 3 else _CONTROLS.get(code, code)


def _escape(match: re.Match[bytes]) -> bytes:
    return _ESCAPED.get(match[0]) or b"\\x%02x" % match[0][0]
