"""The manifest: which files make up the AOF, and in what order.

Each line is `file NAME seq NUMBER type KIND`. The data is the base, then each increment in turn.
History is what a rewrite has replaced and may be deleted.
"""

from typing import Final, NamedTuple

from node.persistence.errors import CorruptDataError
from slotwise_kit.resp.numbers import parse_int
from slotwise_kit.resp.words import quote_if_needed, split_words, to_bytes, to_text

BASE: Final = b"b"
INCREMENT: Final = b"i"
HISTORY: Final = b"h"
MAX_LINE_BYTES: Final = 1024

_INVALID: Final = "Invalid AOF manifest file format"


class Part(NamedTuple):
    name: str
    sequence: int


class Manifest(NamedTuple):
    """Never changed in place, so that a new one takes effect only once it is on the disk."""

    base: Part | None = None
    increments: tuple[Part, ...] = ()
    history: tuple[Part, ...] = ()

    @property
    def parts(self) -> tuple[Part, ...]:
        """The files that hold the data, in order."""
        return self.increments if self.base is None else (self.base, *self.increments)

    def next_base(self, stem: str, as_rdb: bool) -> Part:
        sequence = self.base.sequence + 1 if self.base else 1
        return Part(f"{stem}.{sequence}.base.{'rdb' if as_rdb else 'aof'}", sequence)

    def next_increment(self, stem: str) -> Part:
        sequence = self.increments[-1].sequence + 1 if self.increments else 1
        return Part(f"{stem}.{sequence}.incr.aof", sequence)

    def with_increment(self, part: Part) -> "Manifest":
        return self._replace(increments=(*self.increments, part))

    def rewritten(self, base: Part, increments: tuple[Part, ...]) -> "Manifest":
        """The manifest in which these files replace all others."""
        current = {part.name for part in (base, *increments)}
        replaced = tuple(part for part in (*self.parts[::-1], *self.history) if part.name not in current)
        return Manifest(base, increments, replaced)

    def encode(self) -> bytes:
        listed = [(self.base, BASE)] if self.base else []
        listed += [(part, HISTORY) for part in self.history]
        listed += [(part, INCREMENT) for part in self.increments]
        return b"".join(
            b"file %b seq %d type %b\n" % (quote_if_needed(to_bytes(part.name)), part.sequence, kind)
            for part, kind in listed
        )


def parse_manifest(text: bytes) -> Manifest:
    """Raises CorruptDataError, with the line's number."""
    manifest = Manifest()
    lines = text.split(b"\n")
    if lines.pop():
        raise CorruptDataError(f"{_INVALID}: the last line is cut")
    for number, line in enumerate(lines, 1):
        if not line.startswith(b"#"):
            try:
                manifest = _with_line(manifest, line)
            except CorruptDataError as error:
                raise CorruptDataError(f"{error} at line {number}") from None
    if not manifest.parts:
        raise CorruptDataError("Found an empty AOF manifest")
    return manifest


def _with_line(manifest: Manifest, line: bytes) -> Manifest:
    part, kind = _parse_line(line)
    if kind == BASE:
        if manifest.base is not None:
            raise CorruptDataError("Found duplicate base file information")
        return manifest._replace(base=part)
    if kind == HISTORY:
        return manifest._replace(history=(*manifest.history, part))
    if kind != INCREMENT:
        raise CorruptDataError("Unknown AOF file type")
    if manifest.increments and part.sequence <= manifest.increments[-1].sequence:
        raise CorruptDataError("Found a non-monotonic sequence number")
    return manifest.with_increment(part)


def _parse_line(line: bytes) -> tuple[Part, bytes]:
    if len(line) > MAX_LINE_BYTES:
        raise CorruptDataError("The AOF manifest file contains too long line")
    try:
        words = split_words(line)
        # Later versions of Redis add pairs, which older ones pass over.
        fields = {name.lower(): value for name, value in zip(words[::2], words[1::2], strict=True)}
        name, sequence, kind = fields[b"file"], parse_int(fields[b"seq"]), fields[b"type"]
    except (ValueError, KeyError):
        raise CorruptDataError(_INVALID) from None
    if sequence is None or sequence < 1 or not name or b"\0" in name:
        raise CorruptDataError(_INVALID)
    if b"/" in name or b"\\" in name:
        raise CorruptDataError("File can't be a path, just a filename")
    return Part(to_text(name), sequence), kind
