"""The syntax that redis.conf, sentinel.conf, ACL files and command-line directives share.

Files are read as people save them: with a byte-order mark, in UTF-16, with any line ending, with a
comment after the value. Words are `str`; bytes that are not UTF-8 survive as surrogate escapes, so
`to_bytes` gives back exactly what the file held.
"""

import codecs
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Final, NamedTuple

from slotwise_kit.resp.words import quote, split_words, to_bytes, to_text

COMMAND_LINE: Final = "the command line"
MAX_FILE_BYTES: Final = 64 * 1024 * 1024

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_WIDE_ENCODINGS: Final = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_DOS_END_OF_FILE: Final = b"\x1a"
_RAW_WORD: Final = re.compile(rb"""(?:[^\s"']++|"(?:\\.|[^"\\])*+"|'(?:\\'|[^'])*+')++|["'].*""")
_UNQUOTED_WORD: Final = re.compile(rb"\S+")
_PLAIN_WORD: Final = r"[!$-&(-\[\]-~][!#-&(-\[\]-~]*"
_PASSWORD_HASH: Final = rb"#[0-9a-fA-F]{64}\)?"

# Which word of a line is a secret. Secrets may begin with `#`, and stay out of messages.
_SECRET_POSITIONS: Final = {
    (b"requirepass",): 1,
    (b"masterauth",): 1,
    (b"tls-key-file-pass",): 1,
    (b"tls-client-key-file-pass",): 1,
    (b"rename-command",): 2,
    (b"sentinel", b"sentinel-pass"): 2,
    (b"sentinel", b"auth-pass"): 3,
}


class ConfigError(Exception):
    """A setting cannot be used. The message is written for the user."""


class Line(NamedTuple):
    """One directive, and where it was found."""

    source: str
    number: int
    words: tuple[str, ...]
    shown: str
    """The line as a message may quote it: without its secrets."""

    @property
    def name(self) -> str:
        """The directive's name, in lower case."""
        return self.words[0].lower()

    @property
    def values(self) -> tuple[str, ...]:
        return self.words[1:]

    def without_values(self) -> "Line":
        """For a message about an unknown directive, whose value may be the password of a mistyped one."""
        return Line(self.source, self.number, self.words[:1], ascii(self.words[0][:100])[1:-1])

    def error(self, problem: str) -> ConfigError:
        """An error, for the caller to raise, that says where this line is."""
        return ConfigError(f"{_place(self.source, self.number)}: '{self.shown}': {problem}")


def read_config_file(path: str) -> list[Line]:
    """The directives of a file. Raises ConfigError."""
    return parse_config(read_file_bytes(path), path)


def read_file_bytes(path: str) -> bytes:
    """A config file's raw content. Raises ConfigError."""
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        reason = error.strerror if isinstance(error, OSError) else error
        raise ConfigError(f"can't open config file '{path}': {reason}") from error
    if len(data) > MAX_FILE_BYTES:
        raise ConfigError(f"'{path}' is too large to be a config file")
    return data


def parse_config(data: bytes, source: str, *, quoting: bool = True) -> list[Line]:
    """The directives in a file's content; `source` names it in messages. Raises ConfigError.

    ACL files are read without `quoting`: in Redis, a quote there is a character like any other.
    """
    numbered = enumerate(text_lines(data, source), 1)
    lines = (parse_line(text, source, number, quoting=quoting) for number, text in numbered)
    return [line for line in lines if line is not None]


def text_lines(data: bytes, source: str) -> list[bytes]:
    """Every line of a file, comments included, without byte-order marks or wide encodings."""
    lines = _narrowed(data, source).removesuffix(_DOS_END_OF_FILE).splitlines()
    # Joining files with `cat` leaves marks in the middle.
    return [line.removeprefix(codecs.BOM_UTF8) for line in lines]


def parse_line(text: bytes, source: str, number: int, *, quoting: bool = True) -> Line | None:
    """The directive on one line, or None for a blank line or a comment. Raises ConfigError."""
    text = text.strip()
    if not text or text.startswith(b"#"):
        return None
    if b"\0" in text:
        raise ConfigError(f"{_place(source, number)}: the line holds a NUL byte; is this a text file?")
    try:
        text = _without_comment(text, _RAW_WORD if quoting else _UNQUOTED_WORD)
        words = split_words(text) if quoting else text.split()
    except ConfigError as error:
        raise ConfigError(f"{_place(source, number)}: {error}") from None
    except ValueError:
        raise ConfigError(f"{_place(source, number)}: Unbalanced quotes in configuration line") from None
    if not words:
        return None
    return Line(source, number, tuple(map(to_text, words)), _shown(words, text))


def format_line(words: Iterable[str]) -> str:
    """A line that reads back as exactly these words, here and in Redis. It is pure ASCII."""
    return " ".join(word if re.fullmatch(_PLAIN_WORD, word) else _quoted(word) for word in words)


def split_arguments(argv: Sequence[str]) -> tuple[str | None, list[Line]]:
    """Split `[FILE] [--directive value ...]`, without the program's name, as redis-server does.

    Returns the file's absolute path, if one is named, and the directives that follow it.
    """
    path = None
    if argv and not argv[0].startswith("-"):
        path, argv = os.path.abspath(argv[0]), argv[1:]
    lines = []
    for number, (name, *values) in enumerate(_argument_groups(argv), 1):
        if name.lower() == "save" and not values:
            values = [""]
        line = parse_line(to_bytes(" ".join([name, *map(_quoted, values)])), COMMAND_LINE, number)
        if line is None:
            raise ConfigError(f"{COMMAND_LINE}: '--{name}' names no directive")
        lines.append(line)
    return path, lines


def nearest_name(name: str, known: Iterable[str]) -> str:
    """A sentence that suggests the known name most like a mistyped one, or "" if none is close."""
    import difflib  # Only a failing start-up pays for this import.

    matches = difflib.get_close_matches(name[:100], list(known), n=1, cutoff=0.5)
    return f" Did you mean '{matches[0]}'?" if matches else ""


def _argument_groups(argv: Sequence[str]) -> Iterator[list[str]]:
    """Group arguments by directive. A directive's first value may itself begin with two dashes."""
    group: list[str] = []
    for argument in argv:
        awaits_value = len(group) == 1 and len(group[0].split()) == 1 and group[0].lower() != "save"
        if group and (awaits_value or not argument.startswith("--")):
            group.append(argument)
            continue
        if group:
            yield group
        group = [argument.removeprefix("--")]
    if group:
        yield group


def _place(source: str, number: int) -> str:
    return source if source == COMMAND_LINE else f"{source}, line {number}"


def _quoted(word: str) -> str:
    return to_text(quote(to_bytes(word)))


def _narrowed(data: bytes, source: str) -> bytes:
    """Turn UTF-16 or UTF-32 into UTF-8, and leave every other encoding's bytes as they are."""
    for encoding in _WIDE_ENCODINGS:
        unit_bytes = len(" ".encode(encoding))
        first = data[:unit_bytes].decode(encoding, "ignore")
        # Without a mark, the zero bytes of a first ASCII character give the encoding away.
        if first == "\ufeff" or "\0" < first < "\x7f":
            try:
                return data.decode(encoding).encode()
            except UnicodeError as error:
                raise ConfigError(f"{source} starts as {encoding.upper()} but is damaged: {error}") from None
    return data


def _secret_position(words: Sequence[bytes]) -> int:
    """The index of the word that holds a secret on a line that starts like this, or 0."""
    start = tuple(word.lower() for word in words[:2])
    return _SECRET_POSITIONS.get(start[:1]) or _SECRET_POSITIONS.get(start, 0)


def _shown(words: list[bytes], text: bytes) -> str:
    visible = 2 if words[0].lower() == b"user" else _secret_position(words)
    if 0 < visible < len(words):
        text = b" ".join([*words[:visible], b"(redacted)"])
    return text.decode("utf-8", "backslashreplace")


def _without_comment(text: bytes, word_pattern: re.Pattern[bytes]) -> bytes:
    """Cut off a comment that follows the value. A `#` within a word or within quotes starts none."""
    before: list[bytes] = []
    for match in word_pattern.finditer(text):
        word = match.group()
        if word.startswith(b"#") and _starts_comment(before, word):
            return text[: match.start()].rstrip()
        before.append(word)
    return text


def _starts_comment(before: list[bytes], word: bytes) -> bool:
    """Whether a word that begins with `#` opens a comment. Refuses to guess where access depends on it."""
    stands_alone = not word.strip(b"#")
    secret_position = _secret_position(before)
    declares_user = before[0].lower() == b"user"
    if len(before) <= max(secret_position, 1):
        if declares_user or not stands_alone:
            return False
    elif stands_alone:
        return True
    elif declares_user:
        if re.fullmatch(_PASSWORD_HASH, word):
            return False
    elif not secret_position or before[-1].endswith((b'"', b"'")):
        return True
    raise ConfigError(
        f"the '#' after '{to_text(before[0])}' could be read both ways, as part of the value or as the start "
        "of a comment. Put the value in quotes, or the comment on a line of its own."
    )
