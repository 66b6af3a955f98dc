"""Every input goes through a method of `Sentinel`. Redis: `sentinelTimer` in sentinel.c."""

import random
from typing import Final

from sentinel.core import election, failover, health, hello, observation, pulse, roles, shards
from sentinel.core.channel import close_connection
from sentinel.core.context import NEVER_MS, Context
from sentinel.core.effects import Connection, Effects, Event, Request
from sentinel.core.group import Group, Mode
from sentinel.core.members import PeerProbes
from sentinel.core.settings import GroupSettings
from sentinel.insync.handover import follow_handover, is_alert
from sentinel.insync.maintenance import maintain_set
from slotwise_kit.addresses import Address
from slotwise_kit.failover.hello import HANDOVER_REQUEST, MODE_CHANGE, ROLE_QUESTION, ROLL_CALL

TICK_MS: Final = 100


class Sentinel:
    """Call `tick` every `TICK_MS`, report what the connections do, and carry out `take_effects()`."""

    def __init__(self, now_ms: int, rng: random.Random) -> None:
        self.context = Context(now_ms, rng)
        self.groups: dict[str, Group] = {}
        self.peer_probes = PeerProbes(self.context)
        self._ticked_ms: int | None = None

    def take_effects(self) -> Effects:
        effects, self.context.effects = self.context.effects, Effects()
        return effects

    def set_time(self, now_ms: int) -> None:
        """Begin a step. A gap since the last tick means that every timeout is suspect: that is TILT."""
        context = self.context
        context.now_ms = now_ms
        if self._ticked_ms is None or 0 <= now_ms - self._ticked_ms <= context.timing.tilt_trigger_ms:
            return
        context.tilt_since_ms = self._ticked_ms = now_ms
        context.effects.events.append(Event("warning", "+tilt", "#tilt mode entered"))

    def tick(self, now_ms: int) -> None:
        self.set_time(now_ms)
        self._ticked_ms = now_ms
        context = self.context
        if (
            context.tilt_since_ms is not None
            and now_ms - context.tilt_since_ms >= context.timing.tilt_period_ms
        ):
            context.tilt_since_ms = None
            context.effects.events.append(Event("warning", "-tilt", "#tilt mode exited"))
        for group in self.groups.values():
            observation.ping_members(group)
            self._step(group)

    def _step(self, group: Group) -> None:
        """Act on what is known, then ask for what is not. In TILT the sentinel only asks."""
        if self.context.tilt_since_ms is None:
            health.check_down(group)
            failover.advance(group)
            election.ask_peers(group)
            roles.correct_roles(group)
        follow_handover(group)
        for node in group.nodes:
            pulse.keep_listening(group, node)
            if observation.is_due_for_info(group, node):
                observation.ask_for_info(group, node)
            if node.report.in_cluster and node.is_identified and node.view_asked_ms < node.info_asked_ms:
                shards.ask_for_view(group, node, self.groups.values())
        hello.send_hellos(group)
        maintain_set(group)

    def receive_reply(self, now_ms: int, request: Request, reply: object) -> None:
        self.set_time(now_ms)
        connection = request.connection
        if request not in connection.pending:
            return
        del connection.pending[request]
        connection.heard_ms = now_ms
        if request.on_reply is not None:
            self.context.group_to_step = ""
            request.on_reply(reply)
            if group := self.groups.get(self.context.group_to_step):
                self._step_if_troubled(group)

    def _step_if_troubled(self, group: Group) -> None:
        """With a failure in hand, a group takes its next step on the reply and not on the next tick."""
        if group.failover is not None or group.primary.sdown_since_ms is not None or is_alert(group):
            self._step(group)

    def receive_hello(self, now_ms: int, text: str, connection: Connection | None = None) -> None:
        """Take a hello message, from a subscription or straight from its sender."""
        self.set_time(now_ms)
        if connection is not None:
            connection.heard_ms = now_ms
            if text in (HANDOVER_REQUEST, MODE_CHANGE, ROLL_CALL) or text.startswith(ROLE_QUESTION):
                self._hear_request(text, connection)
        message = hello.parse_hello(text)
        if message is None or message.run_id == self.context.my_id:
            return
        group = self.groups.get(message.group_name)
        if group is not None:
            primary = group.primary
            hello.receive_hello(group, message)
            if group.primary is not primary:
                maintain_set(group)  # In sync mode, the new primary waits for our call.

    def _hear_request(self, text: str, connection: Connection) -> None:
        """A request on the hello channel concerns the group through whose primary it came."""
        for group in self.groups.values():
            if group.primary.subscriber.connection is not connection:
                continue
            if text == ROLL_CALL:
                group.primary.hello_sent_ms = NEVER_MS
            elif text == MODE_CHANGE:
                for node in group.nodes:
                    observation.ask_for_info(group, node)
            elif text.startswith(ROLE_QUESTION):
                pulse.confirm_role(group, text.removeprefix(ROLE_QUESTION))
            # The primary asks the sentinels in turn, so one that has just voted leaves it to the leader.
            elif self.context.tilt_since_ms is None and self.context.now_ms >= group.hold_until_ms:
                failover.request(group, Mode.PLANNED)

    def receive_beat(self, now_ms: int, connection: Connection) -> None:
        self.set_time(now_ms)
        connection.beat_ms = now_ms

    def withdraw(self, request: Request) -> None:
        """Note that a request was not sent after all."""
        request.connection.pending.pop(request, None)

    def lose_connection(self, connection: Connection) -> None:
        close_connection(self.context, connection)

    def answer_peer(self, now_ms: int, primary: Address, epoch: int, candidate: str) -> election.Answer:
        """Give an opinion and perhaps a vote. The answer may leave only once the state is saved."""
        self.set_time(now_ms)
        for group in self.groups.values():
            if self.context.names.same(group.primary.address, primary) and group.primary.wrong_node is None:
                return election.answer(group, epoch, candidate)
        for group in self.groups.values():
            if group.names_primary(primary):
                return election.answer(group, epoch, candidate)
        return election.Answer(is_down=False)

    def monitor(self, name: str, address: Address, quorum: int) -> Group:
        timing = self.context.timing
        settings = GroupSettings(quorum, timing.default_down_after_ms, timing.default_failover_timeout_ms)
        group = self.groups[name] = Group(self.context, self.peer_probes, name, address, settings)
        self.context.save()
        return group

    def remove(self, group: Group) -> None:
        group.tell("warning", "-monitor")
        group.forget_members()
        del self.groups[group.name]
        self.context.save()
