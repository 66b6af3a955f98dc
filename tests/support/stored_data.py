"""What must hold when any bytes at all are read as a DUMP payload, an RDB file or an AOF."""

import io
import tempfile

from node.persistence.aof.manifest import parse_manifest
from node.persistence.aof.scanner import CommandScanner
from node.persistence.digest import keyspace_digest
from node.persistence.errors import BadFormatError, CorruptDataError
from node.persistence.payload import dump_value, restore_value
from node.persistence.rdb.load import KeyspaceLoader
from node.persistence.rdb.reader import Reader
from node.persistence.rdb.save import write_rdb
from node.persistence.rdb.writer import Writer
from node.store.keyspace import Keyspace
from slotwise_kit.resp.requests import pack_command
from tests.support.rdb_samples import VALUES, rdb_file, record

# LZF expands 88 times at most, and a two-byte element can take a hundred bytes to hold.
MAX_MEMORY_PER_BYTE = 88 * 100


def load_rdb(data, verify_checksum=True):
    loader = KeyspaceLoader(Reader(io.BytesIO(data).read, len(data)), Keyspace(16), verify_checksum)
    for _ in loader.steps():
        pass
    return loader


def save_rdb(keyspace, functions=()):
    chunks = []
    write_rdb(Writer(chunks.append, compress=True), {}, list(functions), keyspace, lambda _: None)
    return b"".join(chunks)


def scan_aof(data):
    """The commands, where the sound ones end, and whether damage follows."""
    with tempfile.TemporaryFile(buffering=0) as file:
        file.write(data)
        scanner = CommandScanner(file.fileno(), 0, len(data))
        commands = []
        try:
            while (command := scanner.next_command()) is not None:
                commands.append(command)
        except BadFormatError:
            return commands, scanner.sound_bytes, True
        return commands, scanner.sound_bytes, False


def check_rdb(data):
    """A file is refused, or gives data that saves and loads unchanged. Likewise a payload."""
    _check_payload(data + bytes(10))
    try:
        first = load_rdb(data, verify_checksum=False)
    except CorruptDataError:
        return
    second = load_rdb(save_rdb(first.keyspace, first.functions))
    assert keyspace_digest(second.keyspace) == keyspace_digest(first.keyspace)
    assert second.functions == first.functions


def _check_payload(payload):
    try:
        value = restore_value(payload, verify_checksum=False)
    except CorruptDataError:
        return
    assert isinstance(value, bytes) or value.memory() <= MAX_MEMORY_PER_BYTE * len(payload)
    dumped = dump_value(value, compress=False)
    assert sorted(dump_value(restore_value(dumped), compress=False)[:-8]) == sorted(dumped[:-8])


def check_aof(data):
    """What is left after a cut is sound and starts with the same commands. Manifests read back the same."""
    commands, sound_bytes, _ = scan_aof(data)
    kept, kept_bytes, damaged = scan_aof(data[:sound_bytes])
    assert (kept, kept_bytes, damaged) == (commands[: len(kept)], sound_bytes, False)
    try:
        manifest = parse_manifest(data)
    except CorruptDataError:
        return
    if all(len(line) <= 1024 for line in manifest.encode().split(b"\n")):
        assert parse_manifest(manifest.encode()) == manifest


def rdb_seeds():
    preamble = b"\xfa\1a\1b\xf5\1f\xfe\1\xfb\1\1\xf4\0\0\0\xfc" + bytes(8) + b"\xf8\5\xf9\5"
    return [*VALUES.values(), *(rdb_file(preamble, record(b"key", value)) for value in VALUES.values())]


def aof_seeds():
    commands = [["SELECT", 0], ["MULTI"], ["SET", "k", "*1\r\n$1\r\nv"], ["EXEC"], ["DEL", "k"]]
    log = b"#TS:1700000000\r\n" + b"".join(map(pack_command, commands))
    manifest = b'file "a b" seq 1 type b\n# note\nfile h seq 1 type h\nfile i seq 2 type i more 1\n'
    return [log, log[:-5] + bytes(20), manifest]
