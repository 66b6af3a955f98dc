"""The saved state for which Redis has no directive: who the members are, and the group's history.

Redis and earlier releases refuse a directive that they do not know, so each group's note is a comment.
They keep comments without bringing them up to date, so a note counts only in the epoch that it names.
"""

import json
from collections.abc import Iterable
from typing import Any, Final

from sentinel.core.context import Context
from sentinel.core.effects import Words
from sentinel.core.group import Group
from sentinel.core.lineage import Identity, Lineage
from sentinel.core.machine import Sentinel
from slotwise_kit.addresses import Address
from slotwise_kit.config.syntax import Line, read_file_bytes, text_lines
from slotwise_kit.failover.origin import Home

NOTE: Final = "slotwise-members-v1"
_PREFIX: Final = f"# {NOTE} ".encode()


def saved_address(context: Context, address: Address) -> Address:
    """A name outlasts the IP address behind it, so it is kept wherever it can be used."""
    return address if context.settings.resolve_hostnames else context.resolved(address)


def describe(group: Group) -> Words:
    members = {str(saved_address(group.context, node.address)): vars(node.identity) for node in group.nodes}
    note = {
        "name": group.name,
        "epoch": group.config_epoch,
        "primary": next(iter(members)),
        "is_primary_unverified": group.is_primary_unverified,
        **vars(group.lineage),
        "members": members,
    }
    return (NOTE, json.dumps(note, separators=(",", ":")))


def as_comment(words: Words) -> bytes:
    return _PREFIX + words[1].encode()


def is_comment(text: bytes) -> bool:
    return text.startswith(_PREFIX)


def read(path: str) -> list[Line]:
    """Raises ConfigError."""
    texts = enumerate(text_lines(read_file_bytes(path), path), 1)
    return [
        Line(path, number, (NOTE, text.removeprefix(_PREFIX).decode(errors="replace")), NOTE)
        for number, text in texts
        if is_comment(text)
    ]


def restore(machine: Sentinel, notes: Iterable[Words]) -> None:
    """A damaged note is passed over. The sentinel then learns the group afresh, as without one."""
    for _, text in notes:
        try:
            note = json.loads(text)
            _restore(machine.groups[note["name"]], note)
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
            continue


def _restore(group: Group, note: dict[str, Any]) -> None:
    if (note["epoch"], note["primary"]) != (group.config_epoch, str(group.primary.address)):
        return
    identities = {address: _identity(saved) for address, saved in note["members"].items()}
    group.lineage = Lineage(_texts(note["known"]), _texts(note["current"]))
    group.is_primary_unverified = note["is_primary_unverified"] is True
    for node in group.nodes:
        node.identity = identities.get(str(node.address), node.identity)


def _identity(saved: dict[str, Any]) -> Identity:
    run_id, node_id, cluster_id = _texts([saved["run_id"], saved["node_id"], saved["cluster_id"]])
    return Identity(run_id, node_id, cluster_id, Home(*saved["home"]), saved["is_stale"] is True)


def _texts(values: list[Any]) -> list[str]:
    if not all(isinstance(value, str) for value in values):
        raise TypeError(values)
    return list(values)
