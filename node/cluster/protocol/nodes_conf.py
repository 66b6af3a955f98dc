"""The text of nodes.conf and of CLUSTER NODES, which share one line format.

Redis 7.0 would read 7.2's extra address fields as part of the hostname, and 7.2 refuses fields that it does
not know. Both skip unknown `vars`, so what we store beyond 7.0's fields goes there, as `NAME:SUBJECT value`.
Redis: `clusterLoadConfig` and `clusterGenNodeDescription` in cluster.c.
"""

import re
from dataclasses import replace
from functools import lru_cache
from typing import Final

from node.cluster.protocol import names, slot_sets
from node.cluster.protocol.messages import (
    FAIL,
    HANDSHAKE,
    MAX_COUNTER,
    MYSELF,
    NO_ADDRESS,
    NO_FAILOVER,
    PFAIL,
    PRIMARY,
    REPLICA,
    Address,
)
from node.cluster.protocol.topology import Member, Topology
from slotwise_kit.addresses import HOST_AND_PORT, MAX_PORT
from slotwise_kit.cluster.node_lines import (
    NodeLine,
    parse_node_line,
    parse_number,
    parse_slot,
    parse_slot_range,
)

_FLAGS: Final = {
    "myself": MYSELF,
    "master": PRIMARY,
    "slave": REPLICA,
    "fail?": PFAIL,
    "fail": FAIL,
    "handshake": HANDSHAKE,
    "noaddr": NO_ADDRESS,
    "nofailover": NO_FAILOVER,
}


class CorruptConfigError(Exception):
    """nodes.conf cannot be understood. The text says where and why."""


def node_line(topology: Topology, member: Member, address: Address | None = None, hostname: str = "") -> str:
    """Describe a member. With `address`, that and `hostname` are shown in place of its own."""
    if address is None:
        address, hostname = member.address, member.hostname
    is_myself = member is topology.myself
    fields = [
        member.id,
        f"{address.ip}:{address.port}@{address.bus_port}" + (f",{hostname}" if hostname else ""),
        ",".join(name for name, flag in _FLAGS.items() if member.flags & flag) or "noflags",
        member.primary.id if member.primary else "-",
        f"{member.unanswered_since_ms} {member.pong_at_ms} {member.shard_primary.config_epoch}",
        "connected" if is_myself or member.is_linked else "disconnected",
    ]
    if member.slots:
        fields.append(_format_slots(member.slots))
    if is_myself and member.is_primary:
        fields += [f"[{slot}->-{target.id}]" for slot, target in sorted(topology.migrating.items())]
        fields += [f"[{slot}-<-{source.id}]" for slot, source in sorted(topology.importing.items())]
    return " ".join(fields)


def dump(topology: Topology) -> str:
    members = [topology.myself, *topology.peers()]
    lines = [node_line(topology, member) for member in members]
    lines.append(f"vars currentEpoch {topology.current_epoch} lastVoteEpoch {topology.last_vote_epoch}")
    for member in members:
        extras = {
            "shard-id": member.shard_id,
            "term": member.term,
            "nodename": member.nodename,
            "published": member.published,
            "holds-data": int(member is topology.myself and topology.holds_data),
            "stale": int(member is topology.myself and topology.is_stale),
        }
        pairs = [f"{name}:{member.id} {value}" for name, value in extras.items() if value]
        lines.append(" ".join(["vars", *pairs]))
    if topology.myself.is_replica:
        # Its primary's open slots. Promoted without them, it would call the keys that have moved missing.
        for name, partners in (("migrating", topology.migrating), ("importing", topology.importing)):
            lines += [f"vars {name}:{slot} {partner.id}" for slot, partner in sorted(partners.items())]
    for name, by_shard in _imports(topology).items():
        for shard_id, slots in sorted(by_shard.items()):
            if slots := slots & topology.myself.shard_primary.slots:
                lines.append(f"vars {name}:{shard_id} {_format_slots(slots).replace(' ', ',')}")
    for name, slots in (("exported", topology.exported), ("withheld", topology.withheld)):
        if slots:
            lines.append(f"vars {name}:{topology.myself.id} {_format_slots(slots).replace(' ', ',')}")
    return "\n".join(lines) + "\n"


def load(text: str) -> Topology:
    """Read a file written by any release of Slotwise, or by Redis 3.0 to 7.2. Raises CorruptConfigError."""
    reader = _Reader()
    for number, line in enumerate(text.split("\n"), 1):
        try:
            reader.read(line.split())
        except ValueError as error:
            raise CorruptConfigError(f"line {number}: {error}") from None
    try:
        return reader.finish()
    except ValueError as error:
        raise CorruptConfigError(str(error)) from None


def _imports(topology: Topology) -> dict[str, dict[str, int]]:
    return {"imported": topology.imported, "unreleased": topology.unreleased}


@lru_cache(maxsize=256)
def _format_slots(slots: int) -> str:
    runs = slot_sets.ranges(slots)
    return " ".join(str(first) if first == last else f"{first}-{last}" for first, last in runs)


def _checked(text: str, syntax: re.Pattern[str], what: str) -> str:
    if text and not syntax.fullmatch(text):
        raise ValueError(f"{text!r} is not {what}")
    return text


class _Reader:
    """Collects the lines first, because they refer to nodes that come later."""

    def __init__(self) -> None:
        self._members: dict[str, Member] = {}
        self._primary_ids: dict[str, str] = {}
        self._vars: dict[str, str] = {}

    def read(self, words: list[str]) -> None:
        if words and words[0] == "vars":
            if len(words) % 2 == 0:
                raise ValueError("a variable has no value")
            self._vars.update(zip(words[1::2], words[2::2], strict=True))
        elif words:
            self._read_member(parse_node_line(words, MAX_COUNTER))

    def finish(self) -> Topology:
        selves = [member for member in self._members.values() if member.flags & MYSELF]
        if len(selves) != 1:
            raise ValueError("exactly one node must have the flag 'myself'")
        topology = Topology(selves[0])
        for member in self._members.values():
            self._read_extras(member)
            slots, member.slots = member.slots, 0
            topology.add(member)
            topology.assign(slots, member)
            topology.observe_epoch(member.config_epoch)
        for member in self._members.values():
            if member.is_replica:
                # The epoch on a replica's line is its primary's.
                member.config_epoch = 0
                topology.make_replica(member, self._members.get(self._primary_ids[member.id]))
        self._reopen_slots(topology)
        self._recall_imports(topology)
        topology.observe_epoch(parse_number(self._vars.get("currentEpoch", "0"), MAX_COUNTER))
        topology.last_vote_epoch = parse_number(self._vars.get("lastVoteEpoch", "0"), MAX_COUNTER)
        topology.holds_data = f"holds-data:{topology.myself.id}" in self._vars
        topology.is_stale = f"stale:{topology.myself.id}" in self._vars
        return topology

    def _reopen_slots(self, topology: Topology) -> None:
        partners = {"migrating": topology.migrating, "importing": topology.importing}
        for variable, node_id in self._vars.items():
            name, _, slot = variable.partition(":")
            if name in partners and (partner := self._members.get(node_id)):
                partners[name][parse_slot(slot)] = partner

    def _recall_imports(self, topology: Topology) -> None:
        for variable in self._vars:
            name, _, shard_id = variable.partition(":")
            if (by_shard := _imports(topology).get(name)) is not None:
                by_shard[shard_id] = self._slots_in(variable)
        topology.exported = self._slots_in(f"exported:{topology.myself.id}")
        topology.withheld = self._slots_in(f"withheld:{topology.myself.id}")

    def _slots_in(self, variable: str) -> int:
        slots = 0
        for word in self._vars[variable].split(",") if variable in self._vars else ():
            slots |= slot_sets.span(*parse_slot_range(word))
        return slots

    def _read_member(self, line: NodeLine) -> None:
        node_id = _checked(line.id, names.NODE_ID, "a node ID")
        member = Member(node_id, shard_id=node_id, flags=0, config_epoch=line.config_epoch)
        member.address = Address(
            _checked(line.host, names.IP_FIELD, "an IP address"), line.port, line.bus_port
        )
        member.hostname = _checked(line.hostname, names.HOSTNAME, "a hostname")
        for name, value in line.labels.items():
            if name in ("tls-port", "tcp-port"):
                member.address = replace(member.address, other_port=parse_number(value, MAX_PORT))
            else:
                self._vars[f"{name}:{node_id}"] = value
        for name in line.flags:
            if name not in _FLAGS and name != "noflags":
                raise ValueError(f"unknown flag {name!r}")
            member.flags |= _FLAGS.get(name, 0)
        for first, last in line.slot_ranges:
            member.slots |= slot_sets.span(first, last)
        for name, partners in (("migrating", line.migrating), ("importing", line.importing)):
            self._vars.update({f"{name}:{slot}": partner_id for slot, partner_id in partners.items()})
        if not member.flags & HANDSHAKE:
            self._members[node_id] = member
            self._primary_ids[node_id] = line.primary_id or ""

    def _read_extras(self, member: Member) -> None:
        def extra(name: str) -> str:
            return self._vars.get(f"{name}:{member.id}", "")

        member.shard_id = _checked(extra("shard-id"), names.NODE_ID, "a shard ID") or member.id
        member.term = parse_number(extra("term") or "0", MAX_COUNTER)
        member.nodename = _checked(extra("nodename"), names.NODENAME, "a node name")
        member.published = _checked(extra("published"), HOST_AND_PORT, "a published address")
