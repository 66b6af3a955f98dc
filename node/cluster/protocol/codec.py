"""Redis's binary bus format, version 1.

We add three things where Redis does not look: flags in the last byte of `mflags`, the promotion term in the
last eight reserved bytes of the header, and an extension for the published address. Redis: `clusterMsg` in
cluster.h, and `clusterBuildMessageHdr` in cluster.c.
"""

import re
import struct
from functools import lru_cache
from typing import Final

from node.cluster.protocol import names
from node.cluster.protocol.messages import (
    FROM_SLOTWISE,
    HEARTBEATS,
    MAX_COUNTER,
    Address,
    Claim,
    Details,
    GossipEntry,
    Kind,
    Message,
)
from slotwise_kit.addresses import HOST_AND_PORT

_SIGNATURE: Final = b"RCmb"
_VERSION: Final = 1
_BITMAP_BYTES: Final = 2048

_PREFIX: Final = struct.Struct(">4sIHHH")
_HEADER: Final = struct.Struct(">4sIHHHHQQQ40s2048s40s46sH22xQHHHB3s")
_GOSSIP_ENTRY: Final = struct.Struct(">40sII46sHHHH2x")
_EXTENSION: Final = struct.Struct(">IH2x")
_FORGOTTEN: Final = struct.Struct(">40sQ")
_UPDATE: Final = struct.Struct(">Q40s2048s")
_PUBLISH: Final = struct.Struct(">II")

_HOSTNAME_EXTENSION: Final = 0
_NODENAME_EXTENSION: Final = 1
_FORGOTTEN_EXTENSION: Final = 2
_SHARD_EXTENSION: Final = 3
_PUBLISHED_EXTENSION: Final = 0x5357

PREFIX_BYTES: Final = _PREFIX.size
MAX_CONTROL_BYTES: Final = 8 * 1024 * 1024

_KINDS: Final = {kind.value: kind for kind in Kind}
_UNBOUNDED_KINDS: Final = (Kind.PUBLISH, Kind.PUBLISH_SHARD, Kind.MODULE)


class BadMessageError(Exception):
    """The bytes are no bus message, so nothing after them on the link can be trusted."""


def frame_length(data: bytes | bytearray, start: int = 0) -> int:
    """The size of the message whose first PREFIX_BYTES are at `start`."""
    signature, length, _, _, kind = _PREFIX.unpack_from(data, start)
    if signature != _SIGNATURE:
        raise BadMessageError("wrong signature")
    if length < _HEADER.size or (length > MAX_CONTROL_BYTES and kind not in _UNBOUNDED_KINDS):
        raise BadMessageError(f"impossible length {length}")
    return int(length)


def encode(message: Message, with_details: bool = True) -> bytes:
    extensions = _encode_extensions(message, with_details)
    body = _encode_body(message) + b"".join(extensions)
    address = message.address
    header = _HEADER.pack(
        _SIGNATURE,
        _HEADER.size + len(body),
        _VERSION,
        address.port,
        message.kind,
        len(message.gossip),
        message.current_epoch,
        message.config_epoch,
        message.offset,
        message.sender.encode(),
        _bitmap(message.slots),
        message.primary_id.encode(),
        address.ip.encode(),
        len(extensions),
        message.claim.term if message.claim else message.term,
        address.other_port,
        address.bus_port,
        message.flags,
        not message.cluster_ok,
        message.mflags.to_bytes(3, "big"),
    )
    return header + body


def decode(frame: bytes) -> Message | None:
    """Read one whole frame. None stands for a version or kind that is well framed but unknown to us."""
    try:
        return _decode(frame)
    except struct.error:
        raise BadMessageError("a part is cut short") from None


@lru_cache(maxsize=2)
def _bitmap(slots: int) -> bytes:
    return slots.to_bytes(_BITMAP_BYTES, "little")


@lru_cache(maxsize=256)
def _slot_set(bitmap: bytes) -> int:
    return int.from_bytes(bitmap, "little")


def _encode_body(message: Message) -> bytes:
    if message.kind in HEARTBEATS:
        return b"".join(map(_encode_entry, message.gossip))
    if message.kind in (Kind.PUBLISH, Kind.PUBLISH_SHARD):
        return _PUBLISH.pack(len(message.channel), len(message.payload)) + message.channel + message.payload
    if claim := message.claim:
        return _UPDATE.pack(claim.config_epoch, claim.node_id.encode(), _bitmap(claim.slots))
    return message.failed_id.encode()


def _encode_entry(entry: GossipEntry) -> bytes:
    address = entry.address
    return _GOSSIP_ENTRY.pack(
        entry.node_id.encode(),
        entry.ping_sent_s & 0xFFFFFFFF,
        entry.pong_received_s & 0xFFFFFFFF,
        address.ip.encode(),
        address.port,
        address.bus_port,
        entry.flags,
        address.other_port,
    )


def _encode_extensions(message: Message, with_details: bool) -> list[bytes]:
    texts = {_HOSTNAME_EXTENSION: message.hostname}
    extensions = []
    if with_details and (details := message.details):
        texts |= {_NODENAME_EXTENSION: details.nodename, _PUBLISHED_EXTENSION: details.published}
        extensions.append(_extension(_SHARD_EXTENSION, details.shard_id.encode()))
        for node_id, ban_s in details.forgotten:
            extensions.append(_extension(_FORGOTTEN_EXTENSION, _FORGOTTEN.pack(node_id.encode(), ban_s)))
    return extensions + [_extension(kind, text.encode() + b"\0") for kind, text in texts.items() if text]


def _extension(kind: int, data: bytes) -> bytes:
    data += bytes(-len(data) % 8)
    return _EXTENSION.pack(_EXTENSION.size + len(data), kind) + data


def _decode(frame: bytes) -> Message | None:
    (
        _, _, version, port, kind_number, gossip_count, current_epoch, config_epoch, offset, sender, bitmap,
        primary_id, ip, extension_count, term, other_port, bus_port, flags, state, mflag_bytes,
    ) = _HEADER.unpack_from(frame)  # fmt: skip
    kind = _KINDS.get(kind_number)
    if version != _VERSION or kind is None:
        return None
    mflags = int.from_bytes(mflag_bytes, "big")
    message = Message(
        kind=kind,
        sender=_node_id(sender),
        address=_address(ip, port, bus_port, other_port),
        flags=flags,
        primary_id=_node_id(primary_id) if primary_id[0] else "",
        current_epoch=_counter(current_epoch),
        config_epoch=_counter(config_epoch),
        term=_counter(term) if mflags & FROM_SLOTWISE else 0,
        slots=_slot_set(bitmap),
        offset=offset if offset <= MAX_COUNTER else 0,
        mflags=mflags,
        cluster_ok=state == 0,
    )
    body = frame[_HEADER.size :]
    if kind in HEARTBEATS:
        _decode_heartbeat(message, body, gossip_count, extension_count)
    else:
        _decode_body(message, body)
    return message


def _decode_body(message: Message, body: bytes) -> None:
    if message.kind is Kind.FAIL:
        message.failed_id = _node_id(body)
    elif message.kind is Kind.UPDATE:
        config_epoch, node_id, bitmap = _UPDATE.unpack(body)
        message.claim = Claim(_node_id(node_id), _counter(config_epoch), _slot_set(bitmap), message.term)
    elif message.kind in (Kind.PUBLISH, Kind.PUBLISH_SHARD):
        channel_bytes, payload_bytes = _PUBLISH.unpack_from(body)
        payload_start = _PUBLISH.size + channel_bytes
        if payload_start + payload_bytes != len(body):
            raise BadMessageError("a published message has the wrong length")
        message.channel, message.payload = body[_PUBLISH.size : payload_start], body[payload_start:]
    elif body and message.kind is not Kind.MODULE:
        raise BadMessageError("unexpected bytes after the header")


def _decode_heartbeat(message: Message, body: bytes, gossip_count: int, extension_count: int) -> None:
    gossip_bytes = gossip_count * _GOSSIP_ENTRY.size
    if gossip_bytes > len(body):
        raise BadMessageError("the gossip is cut short")
    message.gossip = [
        GossipEntry(_node_id(node_id), _address(ip, port, bus_port, other_port), flags, ping_s, pong_s)
        for node_id, ping_s, pong_s, ip, port, bus_port, flags, other_port in _GOSSIP_ENTRY.iter_unpack(
            body[:gossip_bytes]
        )
    ]
    extensions = _split_extensions(body[gossip_bytes:], extension_count)
    latest = dict(extensions)
    message.hostname = _label(latest.get(_HOSTNAME_EXTENSION, b""), names.HOSTNAME)
    if _SHARD_EXTENSION in latest:
        bans = [_FORGOTTEN.unpack(data) for kind, data in extensions if kind == _FORGOTTEN_EXTENSION]
        message.details = Details(
            shard_id=_node_id(latest[_SHARD_EXTENSION]),
            nodename=_label(latest.get(_NODENAME_EXTENSION, b""), names.NODENAME),
            published=_label(latest.get(_PUBLISHED_EXTENSION, b""), HOST_AND_PORT),
            forgotten=tuple((_node_id(node_id), ban_s) for node_id, ban_s in bans),
        )


def _split_extensions(data: bytes, count: int) -> list[tuple[int, bytes]]:
    extensions, position = [], 0
    for _ in range(count):
        length, kind = _EXTENSION.unpack_from(data, position)
        if length < _EXTENSION.size or length % 8:
            raise BadMessageError("an extension has an impossible length")
        extensions.append((kind, data[position + _EXTENSION.size : position + length]))
        position += length
    if position != len(data):
        raise BadMessageError("the extensions do not fill the message")
    return extensions


def _counter(value: int) -> int:
    if value > MAX_COUNTER:
        raise BadMessageError("an epoch is out of range")
    return value


def _node_id(field: bytes) -> str:
    text = field.decode("latin-1")
    if not names.NODE_ID.fullmatch(text):
        raise BadMessageError("a node ID is malformed")
    return text


@lru_cache(maxsize=1024)
def _address(ip: bytes, port: int, bus_port: int, other_port: int) -> Address:
    return Address(_label(ip, names.IP_FIELD), port, bus_port, other_port)


def _label(field: bytes, syntax: re.Pattern[str]) -> str:
    """A zero-terminated text. One that we could not store or show is treated as absent."""
    text = field.partition(b"\0")[0].decode(errors="replace")
    return text if syntax.fullmatch(text) else ""
