"""A seeded network and clock on which synchronous state machines run.

Nothing here reads the real time or unseeded randomness, so one seed replays a whole run. A world adds its
processes with `add`, gives its invariants as `check`, and then scripts faults or lets `Chaos` pick them.
"""

import heapq
import itertools
import random
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

# Far from zero, so that a clock can jump backwards and code may use 0 for "never".
START_MS = 1_700_000_000_000


class Process(Protocol):
    """What the network drives. Times are by the process's own clock."""

    def tick(self, now_ms: int) -> None: ...

    def receive(self, now_ms: int, source: str, message: Any) -> None: ...


@dataclass(frozen=True)
class Weather:
    """How messages fare. Each is delayed on its own, so they also overtake one another."""

    min_delay_ms: int = 1
    max_delay_ms: int = 5
    loss: float = 0.0
    lateness: float = 0.0
    max_late_ms: int = 3000


CALM = Weather()
STORM = Weather(max_delay_ms=60, loss=0.08, lateness=0.04)


@dataclass
class Host:
    """A machine. It outlives its process, which `boot` makes afresh from whatever was saved."""

    boot: Callable[[], Process]
    tick_ms: int
    process: Process | None = None
    boots: int = 0
    skew_ms: int = 0
    paused: bool = False
    backlog: list[tuple[str, Any]] = field(default_factory=list)


class Network:
    """The event queue. `check(name)` runs after every step that the named process takes."""

    def __init__(self, seed: int, check: Callable[[str], None] = lambda name: None) -> None:
        self.seed = seed
        self.random = random.Random(seed)
        self.check = check
        self.now_ms = START_MS
        self.weather = CALM
        self.hosts: dict[str, Host] = {}
        self.sent: Counter[str] = Counter()
        self._cuts: set[tuple[str, str]] = set()
        self._queue: list[tuple[int, int, Callable[..., None], tuple[Any, ...]]] = []
        self._order = itertools.count()

    def add(self, name: str, boot: Callable[[], Process], tick_ms: int = 100) -> None:
        """Add a host and start its process."""
        self.hosts[name] = Host(boot, tick_ms)
        self.restart(name)

    def clock(self, name: str) -> int:
        return self.now_ms + self.hosts[name].skew_ms

    def is_up(self, name: str) -> bool:
        return self.hosts[name].process is not None

    def reaches(self, source: str, target: str) -> bool:
        return (source, target) not in self._cuts

    def after(self, delay_ms: int, action: Callable[..., None], *args: Any) -> None:
        heapq.heappush(self._queue, (self.now_ms + delay_ms, next(self._order), action, args))

    def send(self, source: str, target: str, message: Any) -> None:
        """Deliver a message later, or never. The receiver gets the same object, so do not change it."""
        self.sent[source] += 1
        weather, draw = self.weather, self.random.random
        if (source, target) in self._cuts or (weather.loss and draw() < weather.loss):
            return
        delay_ms = weather.min_delay_ms + int(draw() * (weather.max_delay_ms - weather.min_delay_ms + 1))
        if weather.lateness and draw() < weather.lateness:
            delay_ms += int(draw() * weather.max_late_ms)
        self.after(delay_ms, self._deliver, source, target, message)

    # Faults

    def crash(self, name: str) -> None:
        host = self.hosts[name]
        host.process, host.paused = None, False
        host.backlog.clear()

    def restart(self, name: str) -> None:
        """Start a new process on the host, ending the old one if it still runs."""
        self.crash(name)
        host = self.hosts[name]
        host.boots += 1
        host.process = host.boot()
        self.after(self.random.randint(1, host.tick_ms), self._tick, name, host.boots)

    def pause(self, name: str) -> None:
        """Stop the process as SIGSTOP does: its messages wait for it."""
        self.hosts[name].paused = self.is_up(name)

    def resume(self, name: str) -> None:
        host = self.hosts[name]
        backlog, host.backlog, host.paused = host.backlog, [], False
        for source, message in backlog:
            self.after(self.random.randint(0, 5), self._deliver, source, name, message)

    def cut(self, source: str, target: str) -> None:
        """Lose everything in one direction."""
        self._cuts.add((source, target))

    def isolate(self, *group: str, inbound: bool = True, outbound: bool = True) -> None:
        """Cut a group off from all other hosts, in one direction or both."""
        for inside, outside in itertools.product(group, self.hosts):
            if outside not in group and outbound:
                self.cut(inside, outside)
            if outside not in group and inbound:
                self.cut(outside, inside)

    def reconnect(self) -> None:
        self._cuts.clear()

    def jump_clock(self, name: str, by_ms: int) -> None:
        self.hosts[name].skew_ms += by_ms

    def heal(self) -> None:
        """End every fault. Clocks stay where they jumped to."""
        self.weather = CALM
        self.reconnect()
        for name in self.hosts:
            if self.is_up(name):
                self.resume(name)
            else:
                self.restart(name)

    # Running

    def run(self, duration_ms: int) -> None:
        end_ms, queue = self.now_ms + duration_ms, self._queue
        while queue and queue[0][0] <= end_ms:
            self.now_ms, _, action, args = heapq.heappop(queue)
            action(*args)
        self.now_ms = end_ms

    def run_until(self, condition: Callable[[], object], limit_ms: int, step_ms: int = 100) -> int:
        """Run until the condition holds, and return how long that took."""
        started_ms = self.now_ms
        while not condition():
            assert self.now_ms - started_ms < limit_ms, f"{condition.__name__} is false after {limit_ms} ms"
            self.run(step_ms)
        return self.now_ms - started_ms

    def _tick(self, name: str, boots: int) -> None:
        host = self.hosts[name]
        if host.process is None or host.boots != boots:
            return
        self.after(host.tick_ms, self._tick, name, boots)
        if not host.paused:
            host.process.tick(self.now_ms + host.skew_ms)
            self.check(name)

    def _deliver(self, source: str, target: str, message: Any) -> None:
        host = self.hosts.get(target)
        if host is None or host.process is None:
            return
        if host.paused:
            host.backlog.append((source, message))
        else:
            host.process.receive(self.now_ms + host.skew_ms, source, message)
            self.check(target)


class Chaos:
    """Random faults among some hosts. A world appends faults of its own to `faults`."""

    def __init__(self, network: Network, names: Sequence[str], scale_ms: int) -> None:
        """`scale_ms` is the timeout under test: faults last from a fraction of it to a few times it."""
        self.network = network
        self.names = list(names)
        self.scale_ms = scale_ms
        self.faults: list[Callable[[], None]] = [
            self.crash,
            self.bounce,
            self.pause,
            self.partition,
            network.reconnect,
            self.jump_clock,
            self.change_weather,
        ]

    def run(self, fault_count: int) -> None:
        """Inject faults at random intervals. The caller heals the network afterwards."""
        draw = self.network.random
        for _ in range(fault_count):
            draw.choice(self.faults)()
            self.network.run(draw.randint(0, 2 * self.scale_ms))

    def victim(self) -> str:
        return self.network.random.choice(self.names)

    def crash(self) -> None:
        name = self.victim()
        self.network.crash(name)
        self.network.after(self._duration_ms(), self._revive, name)

    def bounce(self) -> None:
        self.network.restart(self.victim())

    def pause(self) -> None:
        name = self.victim()
        self.network.pause(name)
        self.network.after(self._duration_ms(), self.network.resume, name)

    def partition(self) -> None:
        draw = self.network.random
        group = draw.sample(self.names, draw.randint(1, max(1, len(self.names) // 2)))
        inbound, outbound = draw.choice([(True, True), (True, True), (True, False), (False, True)])
        self.network.reconnect()
        self.network.isolate(*group, inbound=inbound, outbound=outbound)

    def jump_clock(self) -> None:
        self.network.jump_clock(self.victim(), self.network.random.choice([-1, 1]) * self._duration_ms())

    def change_weather(self) -> None:
        self.network.weather = CALM if self.network.weather is STORM else STORM

    def _duration_ms(self) -> int:
        return self.network.random.randint(self.scale_ms // 10, 5 * self.scale_ms)

    def _revive(self, name: str) -> None:
        if not self.network.is_up(name):
            self.network.restart(name)
