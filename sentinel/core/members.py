"""Data nodes and other sentinels, as a sentinel knows them. Redis: `sentinelRedisInstance` in sentinel.c."""

from collections.abc import Callable
from functools import partial

from sentinel.core.channel import Channel, Probe, greeting
from sentinel.core.context import NEVER_MS, Context
from sentinel.core.effects import Connection, Words
from sentinel.core.lineage import Identity
from sentinel.core.reports import Report
from sentinel.core.settings import GroupSettings
from slotwise_kit.addresses import Address


class DataNode:
    """A primary or a replica.

    Hello messages have a connection of their own, because PUBLISH waits while a node's writes are
    paused, and a ping queued behind it would make a healthy node look dead.
    """

    def __init__(self, context: Context, settings: GroupSettings, address: Address) -> None:
        self.address = address
        self._context = context
        self._settings = settings
        self.control = Channel(context, address, partial(self._greeting, "cmd"))
        self.publisher = Channel(context, address, partial(self._greeting, "hello"))
        self.subscriber = Channel(context, address, partial(self._greeting, "pubsub"), is_subscription=True)
        # In sync mode, carries the request that waits for the primary's next change to the in-sync set.
        self.insync_link = Channel(context, address, partial(self._greeting, "insync"))
        self.pulse = Channel(context, address, partial(self._greeting, "pulse"), is_pulse=True)
        self.told_down_after: tuple[Connection | None, int] = (None, 0)
        self.pulse_refusal = ""
        self.pulse_retry_ms = NEVER_MS
        self.probe = Probe(self.control, self.pulse)
        self.sdown_since_ms: int | None = None
        self.recovered_ms = NEVER_MS
        self.hello_sent_ms = NEVER_MS
        self.corrected_ms = NEVER_MS
        self.script_kill_sent = False

        self.report = Report()
        self.info_asked_ms = NEVER_MS
        self.view_asked_ms = NEVER_MS
        # When the request behind `report` was sent. The report is at least that new.
        self.report_as_of_ms = NEVER_MS
        self.report_received_ms = NEVER_MS
        # Since when the node has had its present role, and has followed its present primary.
        self.role_since_ms = context.now_ms
        self.follows_since_ms = context.now_ms
        self.restarted_ms: int | None = None
        # The replication history of the process that ran here before the last restart.
        self.lost_history_id = ""
        # It was seen to turn from replica to primary, which is the work of some leader or operator.
        self.was_promoted = False
        # It was this group's primary, and has not been seen as a replica since.
        self.was_deposed = False

        self.identity = Identity()
        # The INFO of another process that answers at this address. Events and replies call it a stranger.
        self.wrong_node: Report | None = None
        # The connections on which INFO was last asked for, and on which the member last proved to be itself.
        self.info_asked_on: Connection | None = None
        self.identified_on: Connection | None = None

    @property
    def is_identified(self) -> bool:
        """Whether a request sent now reaches the process that made `report`. A new connection may not."""
        return self.control.is_connected and self.identified_on is self.control.connection

    @property
    def is_present(self) -> bool:
        """Whether it is the known member that answers here, and not an empty node that may yet become it."""
        return self.is_identified and self.report.run_id == self.identity.run_id

    @property
    def is_reachable(self) -> bool:
        return self.sdown_since_ms is None and self.control.is_connected and self.wrong_node is None

    @property
    def is_answering(self) -> bool:
        """Also true of a primary that counts as down only because it is unfit to lead."""
        is_prompt = self.probe.silence_ms() <= self._settings.down_after_ms
        return self.control.is_connected and is_prompt and self.wrong_node is None

    @property
    def published_address(self) -> Address | None:
        return self.report.published_address

    def send(self, *words: str, on_reply: Callable[[object], None] | None = None) -> bool:
        return self.control.send(self.renamed(words), on_reply)

    def renamed(self, words: Words) -> Words:
        new_name = self._settings.renamed_commands.get(words[0])
        return words if new_name is None else (new_name, *words[1:])

    def disconnect(self, keep_control: bool = False) -> None:
        for channel in self._channels():
            if not (keep_control and channel is self.control):
                channel.close()

    def move_to(self, address: Address) -> None:
        self.disconnect()
        self.address, self.wrong_node = address, None
        for channel in self._channels():
            channel.address = address

    def _channels(self) -> tuple[Channel, ...]:
        return (self.control, self.publisher, self.subscriber, self.insync_link, self.pulse)

    def _greeting(self, purpose: str) -> list[Words]:
        commands = greeting(self._context, self._settings.auth_user, self._settings.auth_pass, purpose)
        return [self.renamed(words) for words in commands]


class Alias(DataNode):
    """An address under which no member is listed, but at which one may answer."""

    member: DataNode | None = None
    mentioned_ms = NEVER_MS
    # Since when this has been the better address for the member.
    preferred_since_ms: int | None = None


class Peer:
    """Another sentinel, in its role of watching one group."""

    def __init__(self, run_id: str, probe: Probe) -> None:
        self.run_id = run_id
        self.probe = probe
        self.sdown_since_ms: int | None = None
        self.hello_sent_ms = NEVER_MS
        self.hello_received_ms = probe.channel.context.now_ms
        # When it last announced the same primary and config epoch as ours.
        self.agreed_ms = NEVER_MS
        # Its address for the primary of that epoch, which need not be ours.
        self.primary_address: Address | None = None
        self.asked_ms = NEVER_MS
        self.answered_ms = NEVER_MS
        self.says_down = False
        self.voted_for = ""
        self.voted_epoch = 0
        self.published_address: Address | None = None
        self.info_asked_ms = NEVER_MS

    @property
    def address(self) -> Address:
        return self.probe.channel.address

    @property
    def is_reachable(self) -> bool:
        return self.sdown_since_ms is None and self.probe.channel.is_connected


class PeerProbes:
    """One connection to each other sentinel, however many groups the two have in common."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._probes: dict[Address, Probe] = {}
        self._users: dict[Address, int] = {}

    def acquire(self, address: Address) -> Probe:
        if address not in self._probes:
            self._probes[address] = Probe(Channel(self._context, address, self._greeting))
        self._users[address] = self.users(address) + 1
        return self._probes[address]

    def release(self, address: Address) -> None:
        self._users[address] -= 1
        if not self._users[address]:
            del self._users[address]
            self._probes.pop(address).channel.close()

    def users(self, address: Address) -> int:
        return self._users.get(address, 0)

    def disconnect(self) -> None:
        for probe in self._probes.values():
            probe.channel.close()

    def _greeting(self) -> list[Words]:
        settings = self._context.settings
        if settings.sentinel_pass:
            return greeting(self._context, settings.sentinel_user, settings.sentinel_pass, "cmd")
        return greeting(self._context, "", settings.requirepass, "cmd")
