"""What a primary and its sentinels tell each other under `replication-durability sync`.

Each message is one JSON object that states the sender's whole position, so a lost, repeated or late
message does no harm. Sentinels also save a `Register` in this form. Readers ignore unknown fields,
and a flag is written only when it is set.
"""

import json
from collections.abc import Collection, Iterable, Mapping
from typing import Any, Final, NamedTuple, TypeVar

MAX_MESSAGE_BYTES: Final = 64 * 1024
MAX_NUMBER: Final = 2**62

T = TypeVar("T")


class BadMessageError(ValueError):
    """The bytes are not the message that was expected."""


class InSyncSet(NamedTuple):
    """The copies of a shard that hold every acknowledged write."""

    lineage: str  # Chosen when the set is founded. Epochs of different lineages cannot be compared.
    epoch: int
    version: int
    primary: str
    members: Mapping[str, str]  # Copy ID to the address that it had on joining. Includes the primary.
    voters: tuple[str, ...]  # The registers whose majority stores this set.
    accepted_losses: int = 0

    @property
    def rank(self) -> tuple[int, int]:
        return self.epoch, self.version

    def is_majority(self, voters: Collection[str]) -> bool:
        return 2 * sum(voter in voters for voter in self.voters) > len(self.voters)


class Register(NamedTuple):
    """One sentinel's durable state for one shard."""

    voter: str  # Made with the register, so a sentinel that lost its disk is a different voter.
    promised_epoch: int = 0
    promised_to: str = ""
    stored: InSyncSet | None = None
    # The shard has run in async mode since this set was stored, so it says nothing of who has what.
    is_lapsed: bool = False

    @property
    def rank(self) -> tuple[int, int, int]:
        """Never falls, so it orders the reports of one voter."""
        return self.promised_epoch, *(self.stored.rank if self.stored else (0, 0))


class Report(NamedTuple):
    """Sentinel to primary: the register, and how the sentinel is set up."""

    register: Register
    sentinels: int
    quorum: int
    down_after_ms: int


class Proposal(NamedTuple):
    """Primary to sentinel: promise me this epoch and, if there is a set here, store it."""

    epoch: int
    claimant: str  # New each time a node becomes primary, so that no epoch is used twice.
    copy_id: str
    wanted: InSyncSet | None
    is_stuck: bool = False  # For the sentinel to report.


def newest_set(registers: Collection[Register]) -> InSyncSet | None:
    """The latest set among these. It is the shard's current one if they include a majority of its voters.

    A sentinel that was away while the others founded a set may bring one of an older lineage, whose rank
    means nothing. So a lineage that has its majority here comes first.
    """
    stored = [register.stored for register in registers if register.stored is not None]
    by_lineage = {each.lineage: each for each in sorted(stored, key=lambda in_sync: in_sync.rank)}
    voters = [register.voter for register in registers]
    return max(by_lineage.values(), key=lambda each: (each.is_majority(voters), each.rank), default=None)


def has_lapsed(in_sync: InSyncSet, registers: Iterable[Register]) -> bool:
    return any(register.is_lapsed and register.stored == in_sync for register in registers)


def encode(message: Register | Report | Proposal) -> bytes:
    return json.dumps(_as_object(message), separators=(",", ":"), sort_keys=True).encode()


def decode_register(data: bytes) -> Register:
    return _register(_load(data))


def decode_report(data: bytes) -> Report:
    fields = _load(data)
    return Report(
        _register(_field(fields, "register", dict)),
        _field(fields, "sentinels", int),
        _field(fields, "quorum", int),
        _field(fields, "down_after_ms", int),
    )


def decode_proposal(data: bytes) -> Proposal:
    fields = _load(data)
    return Proposal(
        _field(fields, "epoch", int),
        _field(fields, "claimant", str),
        _field(fields, "copy_id", str),
        _optional_set(fields, "wanted"),
        _flag(fields, "is_stuck"),
    )


def _as_object(record: InSyncSet | Register | Report | Proposal) -> dict[str, object]:
    return {
        name: _as_object(value) if isinstance(value, InSyncSet | Register) else value
        for name, value in record._asdict().items()
        if value is not False
    }


def _load(data: bytes) -> dict[str, Any]:
    if len(data) > MAX_MESSAGE_BYTES:
        raise BadMessageError("the message is too long")
    try:
        fields = json.loads(data)
    except (ValueError, RecursionError):
        raise BadMessageError("the message is not JSON") from None
    if not isinstance(fields, dict):
        raise BadMessageError("the message is not a JSON object")
    return fields


def _register(fields: dict[str, Any]) -> Register:
    return Register(
        _field(fields, "voter", str),
        _field(fields, "promised_epoch", int),
        _field(fields, "promised_to", str),
        _optional_set(fields, "stored"),
        _flag(fields, "is_lapsed"),
    )


def _optional_set(outer: dict[str, Any], name: str) -> InSyncSet | None:
    if outer.get(name) is None:
        return None
    fields = _field(outer, name, dict)
    members, voters = _field(fields, "members", dict), _field(fields, "voters", list)
    if not all(_is_word(word) for word in [*members, *members.values(), *voters]):
        raise BadMessageError("a member or voter is not a word")
    return InSyncSet(
        _field(fields, "lineage", str),
        _field(fields, "epoch", int),
        _field(fields, "version", int),
        _field(fields, "primary", str),
        members,
        tuple(voters),
        _field(fields, "accepted_losses", int),
    )


def _flag(fields: dict[str, Any], name: str) -> bool:
    return name in fields and _field(fields, name, bool)


def _field(fields: dict[str, Any], name: str, kind: type[T]) -> T:
    value = fields.get(name)
    if (
        type(value) is not kind
        or (isinstance(value, int) and not 0 <= value <= MAX_NUMBER)
        or (isinstance(value, str) and not _is_word(value))
    ):
        raise BadMessageError(f"the field '{name}' is missing or invalid")
    return value


def _is_word(value: object) -> bool:
    """These strings end up in INFO, logs and state files, where a space or line break has meaning."""
    return isinstance(value, str) and value.isprintable() and " " not in value
