"""Listening to a node's pulse, and answering a primary that has woken from a stall.

Only nodes whose INFO says so know of either. `node.server.pulse` and `node.replication.role_check` are the
other ends. Redis has no counterpart.
"""

from functools import partial

from sentinel.core.effects import Refusal
from sentinel.core.group import Group
from sentinel.core.members import DataNode
from slotwise_kit.failover.beats import PULSE_FIELD


def keep_listening(group: Group, node: DataNode) -> None:
    context, channel = group.context, node.pulse
    if PULSE_FIELD not in node.report.fields or not node.is_identified:
        return
    channel.close_if_stalled(context.timing.min_link_reconnect_period_ms)
    if not channel.is_open and context.now_ms >= node.pulse_retry_ms:
        channel.send(node.renamed(("PULSE", "LISTEN")), partial(_on_reply, group, node))
    # Sent again on each new connection, since a node forgets it in a restart.
    news = (node.control.connection, group.settings.down_after_ms)
    if news != node.told_down_after and node.send("PULSE", "WATCH", context.my_id, str(news[1])):
        node.told_down_after = news


def _on_reply(group: Group, node: DataNode, reply: object) -> None:
    refusal = reply.text if isinstance(reply, Refusal) else ""
    if refusal:
        node.pulse.close()
        node.pulse_retry_ms = group.context.now_ms + group.context.timing.info_period_ms
        if refusal != node.pulse_refusal:
            group.tell("warning", "-command-refused", node, f"#{refusal}")
    node.pulse_refusal = refusal


def confirm_role(group: Group, token: str) -> None:
    """Confirm only a primary that this sentinel is not about to replace. The primary asks again."""
    context, primary = group.context, group.primary
    if group.failover is None and primary.is_answering:
        has_voted = context.now_ms < group.hold_until_ms
        primary.send("PULSE", "CONFIRM", context.my_id, token, str(len(group.peers) + 1), str(int(has_voted)))
