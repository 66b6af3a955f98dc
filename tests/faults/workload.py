"""Which operations clients make, on which keys."""

import itertools
import threading
from collections import defaultdict
from dataclasses import dataclass

from tests.faults.history import DONE, UNKNOWN
from tests.faults.model import is_read

# A key is retired at either bound. That keeps the checker's search small, however many writes time out.
MAX_OPEN_WRITES = 5
MAX_WRITES = 60
READS = {"text": "GET", "counter": "GET", "set": "SMEMBERS", "list": "LRANGE", "pair": "MGET"}
WRITES = {
    "text": ["SET", "SET", "SETNX", "DEL", "CAS", "CAS"],
    "counter": ["INCR"] * 7 + ["DEL"],
    "set": ["SADD", "SADD", "SREM"],
    "list": ["RPUSH", "RPUSH", "LPOP"],
    "pair": ["MSET"],
}


@dataclass(eq=False)
class Key:
    name: str
    tag: str
    kind: str
    writes: int = 0
    open_writes: int = 0  # In flight, or of unknown outcome.
    last_value: str = "none"

    @property
    def read(self):
        return [READS[self.kind]]


class Workload:
    """A tag is a hash tag, so it names a slot, or in plain groups a group. All values written are unique."""

    def __init__(self, tags):
        self.tags = tags
        self._numbers = itertools.count(1)
        self._keys = defaultdict(list)
        self._lock = threading.Lock()

    def new_key(self, tag, kind):
        with self._lock:
            return self._new_key(tag, kind)

    def take_keys(self):
        """Those in use so far. Clients go on with new ones."""
        keys, self._keys = self._keys, defaultdict(list)
        return [key for each in keys.values() for key in each]

    def draw(self, random, tag, write_share):
        """A key and a command. The caller reports its outcome to `finish`."""
        kind = random.choice([*READS, "text"])
        with self._lock:
            keys = self._keys[tag, kind]
            key = keys[-1] if keys else self._new_key(tag, kind)
            if random.random() >= write_share:
                key = random.choice(keys[-4:]) if random.random() < 0.25 else key
                return key, key.read
            if key.open_writes >= MAX_OPEN_WRITES or key.writes >= MAX_WRITES:
                key = self._new_key(tag, kind)
            key.open_writes += 1
            name, previous = random.choice(WRITES[kind]), key.last_value
            if name in ("DEL", "INCR", "LPOP"):
                return key, [name]
            if name == "SREM":
                return key, [name, previous]
            key.last_value = f"v{next(self._numbers)}"
            return key, [name, previous, key.last_value] if name == "CAS" else [name, key.last_value]

    def finish(self, key, command, outcome):
        if not is_read(command) and outcome != UNKNOWN:
            with self._lock:
                key.open_writes -= 1
                key.writes += outcome == DONE

    def _new_key(self, tag, kind):
        self._keys[tag, kind].append(Key(f"{{{tag}}}{kind}:{next(self._numbers)}", tag, kind))
        return self._keys[tag, kind][-1]
