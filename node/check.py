"""`slotwise-check`: reports on an RDB or an AOF, and repairs an AOF."""

import os
import re
import sys
from collections import Counter
from pathlib import Path
from typing import Final, NamedTuple

import click

from node.persistence.aof.folder import MANIFEST_SUFFIX, PART_NAME, AofFolder
from node.persistence.aof.part_file import PartFile, trim
from node.persistence.aof.scanner import CommandScanner
from node.persistence.errors import BadFormatError, CorruptDataError, describe
from node.persistence.rdb.load import RdbScanner
from node.persistence.rdb.reader import Reader
from node.persistence.value_types.registry import type_of
from node.store.value import Stored
from slotwise_kit.process.log import printable
from slotwise_kit.resp.words import to_text

_TOO_LATE: Final = "later writes follow"
_MAX_SHOWN_BYTES: Final = 200


class Request(NamedTuple):
    fix: bool
    until_s: int | None


class Cut(NamedTuple):
    """Where a file of commands should end, and why."""

    offset: int
    reason: str


class _Census(RdbScanner):
    def __init__(self, reader: Reader) -> None:
        super().__init__(reader)
        self.types: Counter[str] = Counter()

    def keep(self, key: bytes, value: Stored) -> None:
        self.types[type_of(value).name] += 1


@click.command()
@click.argument("file", type=click.Path(exists=True, path_type=Path))
@click.option("--fix", is_flag=True, help="Cut an AOF at its first fault. The rest is kept in a side file.")
@click.option(
    "--truncate-to-timestamp",
    "until_s",
    type=click.IntRange(min=0),
    metavar="UNIX_SECONDS",
    help="Cut the writes made after this time from an AOF written with aof-timestamp-enabled.",
)
def main(file: Path, fix: bool, until_s: int | None) -> None:
    """Check FILE: a snapshot, an AOF's folder or manifest, or a single AOF file.

    Exits with 0 if a node can load all of it, or can now that it is repaired, and otherwise with 1.
    """
    try:
        sound = _check(file, Request(fix, until_s))
    except (CorruptDataError, OSError) as error:
        _say(f"Cannot check {file}: {describe(error)}")
        sound = False
    sys.exit(0 if sound else 1)


def _check(path: Path, request: Request) -> bool:
    if path.is_dir():
        path = _only_manifest(path)
    whole_aof = path.name.endswith(MANIFEST_SUFFIX)
    match = re.fullmatch(PART_NAME, path.name)
    folder = AofFolder(str(path.parent), match["stem"] if match else path.name.removesuffix(MANIFEST_SUFFIX))
    if (request.fix or request.until_s is not None) and os.path.exists(folder.manifest_path):
        folder.lock()
    folder.read_manifest()
    listed = [part.name for part in folder.manifest.parts]
    names = listed if whole_aof else [path.name]
    return all(_check_file(folder.path_of(name), request, name not in listed[:-1]) for name in names)


def _only_manifest(folder: Path) -> Path:
    manifests = [path for path in folder.glob(f"*{MANIFEST_SUFFIX}") if not path.name.startswith("temp-")]
    if len(manifests) != 1:
        raise CorruptDataError(f"it holds {len(manifests)} manifests; name the file to check")
    return manifests[0]


def _check_file(path: str, request: Request, is_last: bool) -> bool:
    _say(path)
    with open(path, "rb") as file:
        part = PartFile(file)
        if (part.starts_with_rdb or path.endswith(".rdb")) and not _check_rdb(part.reader):
            return False
        cut = (
            _find_cut(part.commands(), part.size, request.until_s) if part.reader.offset < part.size else None
        )
    if cut is None:
        _say("  valid")
        return True
    _say(f"  {cut.reason}; {part.size - cut.offset} of {part.size} bytes lie past offset {cut.offset}")
    if not is_last:
        _say("  not valid, and not cut: later files of the AOF build on these writes")
    elif request.fix or (request.until_s is not None and cut.reason == _TOO_LATE):
        _say(f"  cut at offset {cut.offset}; the rest is in {trim(path, cut.offset)}")
        return True
    else:
        _say("  not valid; --fix cuts it there")
    return False


def _check_rdb(reader: Reader) -> bool:
    census = _Census(reader)
    try:
        for _ in census.steps():
            pass
    except CorruptDataError as error:
        _say(f"  not valid after {census.key_count} keys: {error}")
        return False
    _say(f"  RDB version {census.version}, {'checksum correct' if census.has_checksum else 'no checksum'}")
    for name, text in census.aux.items():
        _say(f"  {to_text(name)}: {to_text(text[:_MAX_SHOWN_BYTES])}")
    counts = "".join(f", {kind}: {count}" for kind, count in sorted(census.types.items()))
    _say(f"  keys: {census.key_count}{counts}, function libraries: {len(census.functions)}")
    return True


def _find_cut(scanner: CommandScanner, size: int, until_s: int | None) -> Cut | None:
    command_count = 0
    sound_bytes = scanner.sound_bytes
    try:
        while scanner.next_command() is not None:
            if until_s is not None and scanner.timestamp_s > until_s:
                if not command_count and not sound_bytes:
                    raise CorruptDataError(f"its first write is from {scanner.timestamp_s}, after that time")
                return Cut(sound_bytes, _TOO_LATE)
            sound_bytes = scanner.sound_bytes
            command_count += 1
    except BadFormatError as error:
        return Cut(scanner.sound_bytes, f"damaged: {error}")
    finally:
        _say(f"  commands: {command_count}")
    if until_s is not None and not scanner.timestamp_s and command_count:
        _say("  no timestamps, so every write is kept")
    return None if scanner.sound_bytes == size else Cut(scanner.sound_bytes, scanner.describe_tail())


def _say(line: str) -> None:
    click.echo(printable(line))


if __name__ == "__main__":
    main()
