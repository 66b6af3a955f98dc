"""A value in every RDB encoding, built here byte by byte. The tests have real Redis confirm them."""

import struct

from node.persistence.rdb.format import crc64
from node.persistence.rdb.listpack import ListpackBuilder

NUMBERS = [0, 12, 13, -1, 127, 128, -4096, 4096, -32768, 32768, 2**23, -(2**31), 2**31, 2**63 - 1, -(2**63)]
ELEMENTS = [b"", b"a", b"b" * 64, b"c" * 300, b"\xff\x00", *NUMBERS]
PAIRS = [item for number, element in enumerate(ELEMENTS) for item in (element, number - 3)]
SCORED = [b"low", b"-inf", b"a", -2, 7, b"1.5", b"b", 2**40, b"high", b"inf"]


def text(item):
    return item if isinstance(item, bytes) else b"%d" % item


def length(number):
    if number < 1 << 14:
        return bytes([number]) if number < 64 else (0x4000 | number).to_bytes(2, "big")
    return b"\x80" + number.to_bytes(4, "big") if number < 1 << 32 else b"\x81" + number.to_bytes(8, "big")


def string(item):
    for code, width in ((0xC0, 1), (0xC1, 2), (0xC2, 4)):
        if isinstance(item, int) and -(1 << 8 * width - 1) <= item < 1 << 8 * width - 1:
            return bytes([code]) + item.to_bytes(width, "little", signed=True)
    return length(len(text(item))) + text(item)


def strings(items):
    return b"".join(map(string, items))


def listpack(items):
    builder = ListpackBuilder()
    for item in items:
        (builder.integer if isinstance(item, int) else builder.string)(item)
    return builder.finish()


def ziplist(items):
    body = entry = b""
    for item in items:
        previous = bytes([len(entry)]) if len(entry) < 254 else b"\xfe" + struct.pack("<I", len(entry))
        entry = previous + (_ziplist_integer(item) if isinstance(item, int) else string(item))
        body += entry
    return struct.pack("<IIH", len(body) + 11, len(body) + 10 - len(entry), len(items)) + body + b"\xff"


def _ziplist_integer(number):
    if 0 <= number <= 12:
        return bytes([0xF1 + number])
    widths = {0xFE: 1, 0xC0: 2, 0xF0: 3, 0xD0: 4, 0xE0: 8}
    code = next(
        code for code, width in widths.items() if -(1 << 8 * width - 1) <= number < 1 << 8 * width - 1
    )
    return bytes([code]) + number.to_bytes(widths[code], "little", signed=True)


def zipmap(items):
    def sized(item):
        size = len(text(item))
        return bytes([size]) if size < 254 else b"\xfe" + struct.pack("<I", size)

    pairs = zip(items[::2], items[1::2], strict=True)
    body = b"".join(
        sized(field) + text(field) + sized(value) + b"\2" + text(value) + b"??" for field, value in pairs
    )
    return bytes([len(items) // 2]) + body + b"\xff"


def intset(numbers, code="q"):
    return struct.pack(f"<II{len(numbers)}{code}", struct.calcsize(code), len(numbers), *numbers)


def stream(version):
    """5-9 and 6-0 share their field and 7-1 has its own. 5-10 is deleted, and 6-0 is pending."""
    header = [3, 1, 1, b"f", 0]
    entries = [2, 0, 0, b"one", 4, 3, 0, 1, b"gone", 4, 2, 1, -9, 2, 4, 0, 2, -8, 2, b"a", 1, b"b", b"", 8]
    pending_id = struct.pack(">QQ", 6, 0)
    data = length(1) + strings([struct.pack(">QQ", 5, 9), listpack(header + entries)]) + bytes([3, 7, 1])
    data += bytes([5, 9, 5, 10, 4] if version > 1 else [])
    data += length(1) + string(b"group") + bytes([6, 0]) + (length(2**64 - 1) if version > 1 else b"")
    data += length(1) + pending_id + struct.pack("<q", 1000) + length(2)
    times = struct.pack("<qq", 2000, 1500)[: 16 if version > 2 else 8]
    return data + length(1) + string(b"reader") + times + length(1) + pending_id


def _text_scores():
    scores = {b"low": b"\xff", b"a": b"\x04-2.5", b"b": b"\x051e+30", b"high": b"\xfe"}
    return length(len(scores)) + b"".join(string(member) + score for member, score in scores.items())


# A type byte and the value that follows it.
VALUES = {
    "string": b"\0" + string(b"plain"),
    "integer string": b"\0" + string(-70000),
    "compressed string": b"\0\xc3" + length(5) + length(21) + b"\0a\xe0\x0b\0",
    "list": b"\1" + length(len(ELEMENTS)) + strings(ELEMENTS),
    "set": b"\2" + length(len(ELEMENTS)) + strings(ELEMENTS),
    "sorted set with text scores": b"\3" + _text_scores(),
    "hash": b"\4" + length(len(PAIRS) // 2) + strings(PAIRS),
    "sorted set": b"\5\2" + string(b"a") + struct.pack("<d", 1e8) + string(5) + struct.pack("<d", -0.1),
    "zipmap": b"\x09" + string(zipmap(PAIRS)),
    "ziplist list": b"\x0a" + string(ziplist(ELEMENTS)),
    "intset": b"\x0b" + string(intset(sorted(NUMBERS))),
    "narrow intset": b"\x0b" + string(intset([-5, 9], "h")),
    "ziplist sorted set": b"\x0c" + string(ziplist(SCORED)),
    "ziplist hash": b"\x0d" + string(ziplist(PAIRS)),
    "list of ziplists": b"\x0e\2" + strings([ziplist(ELEMENTS), ziplist([b"last"])]),
    "stream of Redis 5": b"\x0f" + stream(1),
    "listpack hash": b"\x10" + string(listpack(PAIRS)),
    "listpack sorted set": b"\x11" + string(listpack(SCORED)),
    "list of listpacks": b"\x12\2\2" + string(listpack(ELEMENTS)) + b"\1" + string(b"a plain node"),
    "stream of Redis 7.0": b"\x13" + stream(2),
    "listpack set": b"\x14" + string(listpack(ELEMENTS)),
    "stream of Redis 7.2": b"\x15" + stream(3),
}


def payload(value, version=10):
    return _with_checksum(value + struct.pack("<H", version))


def record(key, value):
    return value[:1] + string(key) + value[1:]


def rdb_file(*records, header=b"REDIS0011"):
    return _with_checksum(header + b"".join(records) + b"\xff")


def _with_checksum(data):
    return data + struct.pack("<Q", crc64(data))
