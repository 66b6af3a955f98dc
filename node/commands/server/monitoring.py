"""MONITOR, SLOWLOG and LATENCY."""

from functools import partial
from itertools import islice
from typing import Final

from node.core.call import Call
from node.dispatch.table import command
from node.server.latency import History, LatencyMonitor
from node.server.monitor import Monitors
from node.server.slowlog import SlowLog
from slotwise_kit.resp.numbers import INT64_MAX
from slotwise_kit.resp.replies import NO_REPLY, OK, CommandError, Map, Reply, Verbatim, fields
from slotwise_kit.resp.words import to_text
from slotwise_kit.server.arguments import SYNTAX_ERROR, integer_between
from slotwise_kit.server.command import ADMIN, Command
from slotwise_kit.server.declarations import ANY_STATE, FROM_EACH_NODE, ON_ALL_NODES, OPERATOR, VARIES
from slotwise_kit.server.given import given

_SUMMED: Final = "request_policy:all_nodes response_policy:agg_sum"
_DEFAULT_ENTRIES: Final = 10
_BAR_WIDTH: Final = 50
_ADVICE: Final = {
    "command": "SLOWLOG GET names the commands.",
    "fast-command": "These commands do little work, so the process itself was held up: look at CPU and swap.",
    "eviction-cycle": "Lower maxmemory-eviction-tenacity, or lower maxmemory in smaller steps.",
    "expire-cycle": "Many keys expire together: spread their deadlines, or lower active-expire-effort.",
    "fork": "Forking takes longer the more memory the node holds: use more, smaller shards.",
}

_slowlog = partial(command, flags=ADMIN | ANY_STATE, group="server")
_latency = partial(command, flags=OPERATOR, group="server", tips=FROM_EACH_NODE)


@command("MONITOR", arity=1, flags=OPERATOR, group="server")
@given(Monitors)
def monitor(monitors: Monitors, call: Call, args: list[bytes]) -> Reply:
    """Stream the commands that the node runs."""
    if not call.can_block:
        raise CommandError("ERR MONITOR isn't allowed for DENY BLOCKING client")
    if call.client.is_monitor or call.client.is_replica:
        return NO_REPLY
    monitors.add(call.client)
    return OK


@_slowlog("SLOWLOG GET", arity=-2, tips=f"request_policy:all_nodes {VARIES}", usage="[<count>]")
@given(SlowLog)
def slowlog_get(slowlog: SlowLog, call: Call, args: list[bytes]) -> Reply:
    """Give the latest slow commands: ten, or so many, or all for -1."""
    if len(args) > 3:
        raise CommandError(SYNTAX_ERROR)
    count = _DEFAULT_ENTRIES
    if len(args) == 3:
        count = integer_between(args[2], -1, INT64_MAX, "ERR count should be greater than or equal to -1")
    newest_first = reversed(slowlog.entries)
    return list(islice(newest_first, None if count < 0 else count))


@_slowlog("SLOWLOG LEN", arity=2, tips=f"{_SUMMED} {VARIES}")
@given(SlowLog)
def slowlog_len(slowlog: SlowLog, call: Call, args: list[bytes]) -> Reply:
    """Count the entries."""
    return len(slowlog.entries)


@_slowlog("SLOWLOG RESET", arity=2, tips=ON_ALL_NODES)
@given(SlowLog)
def slowlog_reset(slowlog: SlowLog, call: Call, args: list[bytes]) -> Reply:
    """Forget the entries."""
    slowlog.entries.clear()
    return OK


@_latency("LATENCY LATEST", arity=2)
@given(LatencyMonitor)
def latency_latest(latency: LatencyMonitor, call: Call, args: list[bytes]) -> Reply:
    """Give each event's last spike and its worst, in milliseconds."""
    return [[event, *history.spikes[-1], history.worst_ms] for event, history in latency.events.items()]


@_latency("LATENCY HISTORY", arity=3, usage="<event>")
@given(LatencyMonitor)
def latency_history(latency: LatencyMonitor, call: Call, args: list[bytes]) -> Reply:
    """Give the times and lengths of an event's spikes."""
    return list(latency.events.get(to_text(args[2]), History()).spikes)


@_latency("LATENCY RESET", arity=-2, usage="[<event> ...]", tips=_SUMMED)
@given(LatencyMonitor)
def latency_reset(latency: LatencyMonitor, call: Call, args: list[bytes]) -> Reply:
    """Forget the spikes of some events, or of all."""
    events = latency.events
    return sum(events.pop(name, None) is not None for name in list(map(to_text, args[2:])) or list(events))


@_latency("LATENCY GRAPH", arity=3, usage="<event>")
@given(LatencyMonitor)
def latency_graph(latency: LatencyMonitor, call: Call, args: list[bytes]) -> Reply:
    """Draw an event's spikes."""
    event = to_text(args[2])
    history = latency.events.get(event)
    if history is None:
        raise CommandError(f"ERR No samples available for event '{event}'")
    durations = [spike.duration_ms for spike in history.spikes]
    high, low = max(durations), min(durations)
    lines = [f"{event} - high {high} ms, low {low} ms (all time high {history.worst_ms} ms)"]
    for at_s, duration_ms in history.spikes:
        bar = "#" * max(_BAR_WIDTH * duration_ms // high, 1)
        lines.append(f"{call.now_ms // 1000 - at_s:>7} s ago {duration_ms:>7} ms {bar}")
    return Verbatim("\n".join(lines) + "\n")


@_latency("LATENCY DOCTOR", arity=2)
@given(LatencyMonitor)
def latency_doctor(latency: LatencyMonitor, call: Call, args: list[bytes]) -> Reply:
    """Sum up the spikes in words, with advice."""
    lines = [
        f"{event}: {len(history.spikes)} spikes, {_mean_ms(history)} ms "
        f"on average and {history.worst_ms} ms at worst. {_ADVICE.get(event, '')}\n"
        for event, history in latency.events.items()
    ]
    if not lines and not call.node.config.latency_monitor_threshold:
        return Verbatim("The latency monitor is off. Set latency-monitor-threshold to turn it on.\n")
    return Verbatim("".join(lines) or "No event has reached latency-monitor-threshold.\n")


def _mean_ms(history: History) -> int:
    return sum(spike.duration_ms for spike in history.spikes) // len(history.spikes)


@_latency("LATENCY HISTOGRAM", arity=-2, usage="[<command> ...]")
def latency_histogram(call: Call, args: list[bytes]) -> Reply:
    """Give, for each command, how many calls took up to 1, 2, 4... microseconds."""
    named = [found for name in args[2:] if (found := call.node.command_named(name)) is not None]
    with_subcommands = [each for top in named for each in (top, *top.subcommands.values())]
    commands = with_subcommands if len(args) > 2 else call.node.all_commands()
    return fields({each.name: _histogram(each) for each in commands if each.calls and each.durations()})


def _histogram(entry: Command) -> Reply:
    calls = 0
    calls_up_to: dict[int, int] = {}
    for duration_us, count in entry.durations():
        calls += count
        calls_up_to[1 << max(duration_us - 1, 0).bit_length()] = calls
    flat = [number for pair in calls_up_to.items() for number in pair]
    return fields({"calls": calls, "histogram_usec": Map(flat)})
