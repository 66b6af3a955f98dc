"""What the state machine asks its shell to do. Redis has no counterpart."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from slotwise_kit.addresses import Address

Words = tuple[str, ...]
Level = Literal["debug", "verbose", "notice", "warning"]


class Refusal(NamedTuple):
    """An error reply. Other replies are `str`, `int`, `None` or lists of those."""

    text: str


@dataclass(eq=False, slots=True)
class Connection:
    """One attempt to talk to a peer. The shell dials it for its first request, and never again."""

    address: Address
    # Commands to send first. Their replies are ignored, since a later command fails if it matters.
    greeting: list[Words]
    opened_ms: int
    # After its one request, a subscription only receives hello messages.
    is_subscription: bool = False
    # After its one request, it only receives the beats of a node's pulse.
    is_pulse: bool = False
    # Filled in by the shell: the address at which the peer sees this sentinel.
    local_ip: str = ""
    # Unanswered requests, oldest first.
    pending: dict["Request", None] = field(default_factory=dict)
    heard_ms: int | None = None
    beat_ms: int | None = None
    is_closed: bool = False


@dataclass(eq=False, slots=True)
class Request:
    connection: Connection
    words: Words
    sent_ms: int
    on_reply: Callable[[object], None] | None = None
    # A request for votes must not leave unless the sender's own vote is on disk.
    needs_saved_state: bool = False


class Event(NamedTuple):
    """A line for the log, published on the channel `kind`."""

    level: Level
    kind: str
    text: str


@dataclass(slots=True)
class Effects:
    """A batch of work. When `must_save` is set, the state goes to disk before anything else happens."""

    must_save: bool = False
    closed: list[Connection] = field(default_factory=list)
    requests: list[Request] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    scripts: list[Words] = field(default_factory=list)
    lookups: list[str] = field(default_factory=list)
