"""How the parts of a node steer the request path, which knows none of them by name."""

import math
from collections.abc import Callable
from typing import Final, TypeVar

from mypy_extensions import mypyc_attr

from node.core.client import Client
from slotwise_kit.server.command import Command
from slotwise_kit.server.dispatcher import BaseDispatcher
from slotwise_kit.server.refusal import Refusal

H = TypeVar("H")

NEVER_US: Final = 1 << 60


@mypyc_attr(allow_interpreted_subclasses=True)
class Router:
    """Decides, in a cluster, whether a request's keys are served here."""

    def refusal(self, client: Client, command: Command, args: list[bytes]) -> Refusal | None:
        """MOVED, ASK or another refusal, or None. Asked about commands with keys, and about EXEC."""
        raise NotImplementedError


@mypyc_attr(allow_interpreted_subclasses=True)
class Meter:
    """Measures each top-level request, from its admission until its reply has been encoded."""

    def begin(self, client: Client) -> None:
        raise NotImplementedError

    def end(self, client: Client, args: list[bytes]) -> None:
        raise NotImplementedError


class Executor(BaseDispatcher[Client]):
    """What the parts of a node may ask of `node.dispatch.dispatcher`, besides `run`."""

    last_duration_us: int = 0  # Of the command that `Hooks.after_command` is hearing of.

    def serve_one(self, client: Client) -> bool:
        """Run its next request, or return False if none can run now. Raises ProtocolError."""
        raise NotImplementedError

    def end_unit(self) -> None:
        """Follow up changes made outside any command: end the stream's unit and serve blocked clients."""
        raise NotImplementedError


class State:
    """The conditions under which requests are refused. A string is the error, or "" when all is well."""

    def __init__(self) -> None:
        self.is_replica = False  # Set by `Node.set_replica`.
        self.read_only = False
        self.stale = False  # A replica without its link, which is not to serve old data.
        self.loading = False
        self.async_loading = False  # Loading, while the old data is still served.
        self.disk_error = ""  # Refuses writes and PING.
        self.too_few_replicas = ""  # Refuses writes.
        self.unconfirmed = ""  # Refuses all that touches data: this node may not be the primary.
        self.reads_move_offset = False  # In sync mode they cost a round with the members.
        self.needs_round = False  # This turn has a reply that takes one even where reads are local.
        self.busy = ""  # A script has run past its time limit.
        self.out_of_memory = False  # As `Hooks.make_room` found before the running top-level command.


class Hooks:
    """Each costs the request path one test while it is unset or empty."""

    def __init__(self) -> None:
        self.router: Router | None = None
        self.meter: Meter | None = None
        self.make_room: Callable[[], bool] | None = None  # Evicts; returns whether memory is within limit.
        # Around every command, also those inside a transaction or script.
        self.before_command: list[Callable[[Client, Command, list[bytes]], None]] = []
        self.after_command: list[Callable[[Client, Command, list[bytes]], None]] = []
        # After a blocked command has run again and been answered.
        self.after_retry: list[Callable[[Client, Command, list[bytes]], None]] = []
        self.after_unit: list[Callable[[], None]] = []  # After a top-level command, or background changes.
        self.slow_us = NEVER_US  # From this duration on, `on_slow` hears of a command.
        self.on_slow: Callable[[Client, Command, list[bytes], int], None] | None = None
        self.tracks_durations = True
        # From this monotonic time on the event loop is late, and `on_late` runs before a client is served.
        self.late_at_s = math.inf
        self.on_late: Callable[[], None] = lambda: None
        self.on_reset: list[Callable[[Client], None]] = []  # On RESET, and when a client leaves.
        self.on_close: list[Callable[[Client], None]] = []
        self.on_reset_stats: list[Callable[[], None]] = []
        self.on_flush_all: list[Callable[[], None]] = []
        self.on_tick: list[Callable[[], None]] = []  # `hz` times a second.
        self.on_exit: list[Callable[[], None]] = []


def set_hook(hooks: list[H], hook: H, wanted: bool) -> None:
    """A feature that is off takes its hooks out, so that the request path does not pay for it."""
    if wanted and hook not in hooks:
        hooks.append(hook)
    elif not wanted and hook in hooks:
        hooks.remove(hook)
