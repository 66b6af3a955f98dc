"""The lines of CLUSTER NODES and of nodes.conf, which share one format."""

import re
from typing import Final, NamedTuple

from slotwise_kit.addresses import BUS_PORT_OFFSET, MAX_PORT
from slotwise_kit.cluster.slots import SLOT_COUNT

_FIXED_FIELDS: Final = 8
_ADDRESS: Final = re.compile(r"(.*):([0-9]+)(?:@([0-9]+))?")
_OPEN_SLOT: Final = re.compile(r"\[([0-9]+)-([<>])-(\w+)\]")


class NodeLine(NamedTuple):
    """Only a node's own line has `migrating` and `importing`: slot to the other node's ID."""

    id: str
    host: str  # Empty while the address is unknown.
    port: int
    bus_port: int
    hostname: str
    labels: dict[str, str]  # The `name=value` fields that Redis 7.2 puts after the hostname.
    flags: list[str]
    primary_id: str | None
    has_answered: bool
    config_epoch: int
    slot_ranges: tuple[tuple[int, int], ...]  # With both ends included.
    migrating: dict[int, str]
    importing: dict[int, str]


def parse_node_lines(text: str) -> list[NodeLine]:
    """Read the reply to CLUSTER NODES. Raises ValueError."""
    return [parse_node_line(line.split()) for line in text.splitlines() if line]


def parse_node_line(words: list[str], max_epoch: int = 2**64 - 1) -> NodeLine:
    """Raises ValueError."""
    if len(words) < _FIXED_FIELDS:
        raise ValueError(f"expected at least {_FIXED_FIELDS} fields")
    node_id, address_field, flags, primary_id, _, pong_ms, epoch, _, *slots = words
    endpoint, *names = address_field.split(",")
    if not (address := _ADDRESS.fullmatch(endpoint)):
        raise ValueError(f"{endpoint!r} is not an address")
    port = parse_number(address[2], MAX_PORT)
    marks = [mark for word in slots if word[0] == "[" and (mark := _OPEN_SLOT.fullmatch(word))]
    marked = {mark[0] for mark in marks}
    return NodeLine(
        id=node_id,
        host=address[1],
        port=port,
        bus_port=parse_number(address[3] or str(port + BUS_PORT_OFFSET), MAX_PORT),
        hostname=names[0] if names else "",
        labels={name: value for name, _, value in (label.partition("=") for label in names[1:])},
        flags=flags.split(","),
        primary_id=None if primary_id == "-" else primary_id,
        has_answered=pong_ms != "0",
        config_epoch=parse_number(epoch, max_epoch),
        slot_ranges=tuple(parse_slot_range(word) for word in slots if word not in marked),
        migrating={parse_slot(mark[1]): mark[3] for mark in marks if mark[2] == ">"},
        importing={parse_slot(mark[1]): mark[3] for mark in marks if mark[2] == "<"},
    )


def parse_number(text: str, limit: int) -> int:
    if not (text.isascii() and text.isdigit() and int(text) <= limit):
        raise ValueError(f"{text!r} is not a number from 0 to {limit}")
    return int(text)


def parse_slot(text: str) -> int:
    return parse_number(text, SLOT_COUNT - 1)


def parse_slot_range(word: str) -> tuple[int, int]:
    first_text, dash, last_text = word.partition("-")
    first = parse_slot(first_text)
    last = parse_slot(last_text) if dash else first
    if last < first:
        raise ValueError(f"the range {word} runs backwards")
    return first, last
