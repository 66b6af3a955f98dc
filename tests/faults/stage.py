"""What the clients and the actions of a run share: a clock, a timeline, and who has hold of what."""

import functools
import random
import subprocess
import threading
import time
import traceback
from collections import Counter
from contextlib import contextmanager, suppress

from tests.faults.deployment import installed_environment
from tests.faults.wholeness import cluster_table, slots_in
from tests.faults.workload import Workload

CLIENT_HOSTS = 5
PROBE_PATIENCE_S = 2.0
ADMIN_STEP_S = 5
ADMIN_LIMIT_S = 40


class NotNowError(Exception):
    """An action's preconditions do not hold. It has changed nothing."""


def require(condition):
    if not condition:
        raise NotNowError
    return condition


@functools.cache
def _help_text(bin_folder, name):
    command = [bin_folder / "cluster-admin", name, "--help"]
    result = subprocess.run(command, env=installed_environment(), capture_output=True, text=True)
    return "" if result.returncode else result.stdout


class Stage:
    def __init__(self, deployment, seed, bin_folder=None, released_folder=None):
        self.deployment, self.bin_folder, self._released_folder = deployment, bin_folder, released_folder
        self.random = random.Random(seed)
        self.folder = deployment.servers.folder
        self.client_hosts = [deployment.network.add_host() for _ in range(CLIENT_HOSTS)]
        self.operator_host = deployment.network.add_host()
        indexes = range(len(deployment.shards))
        if deployment.clustered:
            # Each shard keeps one tag, so that there is always a way to ask whether it serves.
            self.movable_tags = [deployment.key_for(index, "m") for index in indexes]
            tags = [deployment.key_for(index, "t") for index in indexes] + self.movable_tags
        else:
            tags = [shard.name for shard in deployment.shards]
        self.workload = Workload(tags)
        self.operations = []
        self.errors = []
        self.ending = threading.Event()  # Set when the faults are to end.
        self.hold_s = None  # How long a fault lasts, if that is not left to chance.
        self.is_mode_off = False
        self.bad_disks = set()  # The nodes whose disk has failed since the deployment was last whole.
        self.wiped = set()  # Likewise.
        self.forgetful = set()  # Likewise, the sentinels that were reset or lost their state.
        self.guest = None  # The node that was last added to the cluster, or removed from it.
        self.guest_command = None
        self.restart_queue = []
        self.needs_fix = False
        self.mishaps = Counter()  # Of atomic moves, by step, moment and kind.
        self._began_ns = time.monotonic_ns()
        self._held, self._lock = set(), threading.Lock()
        for server in self.servers:
            server.patience_s = PROBE_PATIENCE_S
            self.note(f"{server} is {server.endpoint}")

    @property
    def servers(self):
        return self.deployment.nodes + self.deployment.sentinels

    def now_us(self):
        return (time.monotonic_ns() - self._began_ns) // 1000

    def note(self, text):
        """A line of the timeline, with the history's time and that of the servers' logs."""
        wall = f"{time.strftime('%H:%M:%S')}.{int(time.time() % 1 * 1000):03}"
        with (self.folder / "timeline.log").open("a") as file:
            file.write(f"{self.now_us() / 1e6:9.3f} {wall} {text}\n")

    def spawn(self, function, *arguments):
        def guarded():
            try:
                function(*arguments)
            except Exception:
                self.errors.append(traceback.format_exc())

        thread = threading.Thread(target=guarded, daemon=True)
        thread.start()
        return thread

    def hold(self, at_least=0.0):
        """Let a fault last: from a fraction of down-after to a few times it, or until the round ends."""
        times = max(at_least, self.random.choice([0.1, 0.5, 1, 1.5, 2, 3]) * self.random.uniform(0.8, 1.3))
        self.ending.wait(self.hold_s or times * self.deployment.down_after_ms / 1000)

    @contextmanager
    def claim(self, *things):
        """Have servers, or rights such as "admin", to oneself."""
        with self._lock:
            require(self._held.isdisjoint(things))
            self._held.update(things)
        try:
            yield
        finally:
            self._held.difference_update(things)

    def free(self, servers):
        """Those that no action has hold of, shuffled."""
        free = [server for server in servers if server not in self._held]
        return self.random.sample(free, len(free))

    def roles(self):
        """INFO replication of each free node that answers and is part of the deployment, shuffled."""
        infos = {}
        for node in self.free(self.deployment.nodes):
            with suppress(OSError):
                if node is not self.guest or len(cluster_table(node)) > 1:
                    infos[node] = node.info("replication")
        return infos

    def pick(self, role):
        """A free "master", "slave" or "sentinel"."""
        if role == "sentinel":
            return require(self.free(self.deployment.sentinels))[0]
        return require([node for node, info in self.roles().items() if info["role"] == role])[0]

    def owners(self):
        """The ranges of slots that each free primary claims."""
        primaries = [node for node, info in self.roles().items() if info["role"] == "master"]
        try:
            return {node: slots_in(cluster_table(node)[node.endpoint]) for node in primaries}
        except OSError:
            raise NotNowError from None

    def node_at(self, endpoint):
        return next((node for node in self.deployment.nodes if node.endpoint == endpoint), None)

    def is_released(self, server):
        return self._released_folder is not None and server.bin_folder == self._released_folder

    def revive(self, server):
        """Start it as a supervisor would: again and again, if a bad disk keeps it from starting."""
        deadline_s = time.monotonic() + ADMIN_LIMIT_S
        while True:
            try:
                self.deployment.start([server])
                return self.note(f"{server} is up")
            except AssertionError:
                if server not in self.bad_disks or time.monotonic() > deadline_s:
                    raise
                server.kill()
                time.sleep(1)

    @contextmanager
    def admin_running(self, *words):
        """cluster-admin as a process. On exit it has ended, and its output is in admin.log."""
        nodes = [node for node in self.deployment.nodes if node is not self.guest]
        seeds = ",".join(node.endpoint for node in self.free(nodes) or nodes)
        sentinels = ",".join(sentinel.endpoint for sentinel in self.deployment.sentinels)
        command = [self.bin_folder / "cluster-admin", *map(str, words), "--yes", "--cluster", seeds]
        command += ["--sentinels", sentinels, "--timeout", str(ADMIN_STEP_S)]
        title = " ".join(["cluster-admin", *map(str, words)])
        self.note(title)
        self.needs_fix = True
        with (self.folder / "admin.log").open("a", buffering=1) as log, self.operator_host.entered():
            log.write(f"== {self.now_us() / 1e6:.3f} {title}\n")
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            process = subprocess.Popen(command, cwd=self.folder, env=installed_environment(), **streams)
        try:
            yield process
            with suppress(subprocess.TimeoutExpired):
                process.wait(ADMIN_LIMIT_S)
        finally:
            process.kill()
            self.note(f"{title}: exit {process.wait()}")

    def admin(self, *words):
        """Whether it succeeded."""
        with self.admin_running(*words) as process:
            pass
        return process.returncode == 0

    def admin_has(self, name, option="--help"):
        """The released cluster-admin lacks some commands and options."""
        return option in _help_text(self.bin_folder, name)

    def tell(self, server, *command):
        """An operator's command. Returns whether it was accepted."""
        try:
            reply = server.call(*command)
        except OSError as error:
            reply = error
        self.note(f"{server}: {' '.join(map(str, command))} -> {reply}")
        return isinstance(reply, str | int)
