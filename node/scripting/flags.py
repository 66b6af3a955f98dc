"""What a script declares about itself, in its shebang line or when a library registers it."""

from typing import Final

from slotwise_kit.resp.replies import CommandError
from slotwise_kit.resp.words import split_words, to_text

NO_WRITES: Final = 1 << 0
ALLOW_OOM: Final = 1 << 1
ALLOW_STALE: Final = 1 << 2
NO_CLUSTER: Final = 1 << 3
ALLOW_CROSS_SLOT: Final = 1 << 4
UNDECLARED: Final = 1 << 5
"""A script with no shebang. It is checked command by command instead of before it starts."""

FLAG_NAMED: Final = {
    b"no-writes": NO_WRITES,
    b"allow-oom": ALLOW_OOM,
    b"allow-stale": ALLOW_STALE,
    b"no-cluster": NO_CLUSTER,
    b"allow-cross-slot-keys": ALLOW_CROSS_SLOT,
}


def split_shebang(source: bytes, complaint: str) -> tuple[list[bytes], bytes]:
    """The words of the first line, and the rest. The line break stays, so that line numbers hold."""
    line, line_break, body = source.partition(b"\n")
    try:
        if line_break:
            return split_words(line), line_break + body
    except ValueError:
        pass
    raise CommandError(complaint)


def read_script_header(source: bytes) -> tuple[int, bytes]:
    """The flags and the Lua code of a script for EVAL."""
    if not source.startswith(b"#!"):
        return UNDECLARED, source
    (engine, *options), body = split_shebang(source, "ERR Invalid script shebang")
    if engine != b"#!lua":
        raise CommandError(f"ERR Unexpected engine in script shebang: {to_text(engine)}")
    flags = 0
    for option in options:
        if not option.startswith(b"flags="):
            raise CommandError(f"ERR Unknown lua shebang option: {to_text(option)}")
        names = option.removeprefix(b"flags=")
        for name in names.split(b",") if names else []:
            if name not in FLAG_NAMED:
                raise CommandError(f"ERR Unexpected flag in script shebang: {to_text(name)}")
            flags |= FLAG_NAMED[name]
    return flags, body
