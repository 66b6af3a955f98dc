"""Sends the model's commands to a node as Redis commands, and records what became of each."""

from tests.faults.deployment import TimedClient
from tests.faults.history import DONE, REFUSED, UNKNOWN, Operation
from tests.faults.model import changed_nothing
from tests.support.resp import Error, Tagged, pack

RELEASED = "a released primary does not confirm replies that change nothing"
ANY_COMMAND = "return redis.call(ARGV[1], KEYS[1], unpack(ARGV, 2))"
SWAP = (
    "if redis.call('GET', KEYS[1]) ~= ARGV[1] then return 0 end redis.call('SET', KEYS[1], ARGV[2]) return 1"
)
SET_BOTH = "redis.call('SET', KEYS[1], ARGV[1]) return redis.call('SET', KEYS[2], ARGV[1])"


class Session:
    """One connection. Once a call has set `is_broken`, it must be closed."""

    def __init__(self, stage, client_name, node, patience_s):
        self._stage, self._client_name, self._node = stage, client_name, node
        self._link = TimedClient(node.address, patience_s)
        self._is_released = stage.is_released(node)
        self.is_broken = False

    def close(self):
        self._link.close()

    def run(self, steps, *, asking=False, on_reply=None):
        """Send (key, command, via) steps as one pipeline, and return their operations."""
        stage, requests = self._stage, [_requests(*step) for step in steps]
        # A replica of a plain group answers reads too. Only a primary's answers are promised.
        role = b"" if stage.deployment.clustered else pack("ROLE")
        prefix = pack("ASKING") if asking else b""
        payload = b"".join(prefix + b"".join(pack(*words) for words in each) for each in requests)
        start_us, is_primary = stage.now_us(), not role
        operations = [
            Operation(key, command, start_us, 0, UNKNOWN, None, self._client_name, self._node.name, via)
            for key, command, via in steps
        ]
        try:
            self._link.sock.sendall(role + payload + role)
            was_primary = not role or self._reads_primary()
            for operation, each in zip(operations, requests, strict=True):
                replies = [self._link.read() for _ in range(len(each) + asking)]
                if on_reply:
                    on_reply()
                operation.end_us = stage.now_us()
                operation.outcome, operation.reply = _result(operation, replies[asking:])
            is_primary = not role or (self._reads_primary() and was_primary)
        except OSError:
            self.is_broken = True
        for operation in operations:
            operation.end_us = operation.end_us or stage.now_us()
            if operation.outcome == DONE and changed_nothing(operation.command, operation.reply):
                if not is_primary:
                    operation.outcome, operation.reply = REFUSED, "REPLICA perhaps no primary answered"
                elif self._is_released:
                    operation.excuse = RELEASED
        stage.operations += operations
        return operations

    def swap_by_watch(self, key, value):
        """WATCH, GET, and SET in a transaction. If that runs, the key still held what GET saw."""
        try:
            if self._link("WATCH", key) != "OK":
                return []
            (read,) = self.run([(key, ["GET"], "command")])
            if read.outcome == DONE:
                return self.run([(key, ["CAS", read.reply, value], "watch")])
            self.is_broken = self.is_broken or self._link("UNWATCH") != "OK"
        except OSError:
            self.is_broken = True
        return []

    def _reads_primary(self):
        reply = self._link.read()
        return isinstance(reply, list) and reply[0] == b"master"


def _requests(key, command, via):
    name, *arguments = command
    halves = (f"{key}:a", f"{key}:b")
    match name, via:
        case "CAS", "watch":
            inner = [("SET", key, arguments[1])]
        case "CAS", _:
            return [("EVAL", SWAP, 1, key, *arguments)]
        case "MSET", "script":
            return [("EVAL", SET_BOTH, 2, *halves, *arguments)]
        case "MSET", "multi":
            inner = [("SET", half, *arguments) for half in halves]
        case "MSET", _:
            return [("MSET", halves[0], *arguments, halves[1], *arguments)]
        case "MGET", _:
            inner = [("MGET", *halves)]
        case _:
            arguments = (0, -1) if name == "LRANGE" else arguments
            if via == "script":
                return [("EVAL", ANY_COMMAND, 1, key, name, *arguments)]
            inner = [(name, key, *arguments)]
    return [("MULTI",), *inner, ("EXEC",)] if via in ("multi", "watch") else inner


def _result(operation, replies):
    """Every error counts as a refusal, since none may stand for "unknown"."""
    is_transaction, reply = len(replies) > 1, replies[-1]
    if is_transaction and replies[0] != "OK":
        return UNKNOWN, str(replies[0])  # Without its MULTI, the commands may have run one by one.
    if is_transaction and isinstance(reply, list):
        reply = reply[-1]
    if error := next((each for each in [*replies, reply] if isinstance(each, Error)), None):
        return REFUSED, error.message
    if operation.via == "watch":
        return (REFUSED, "the watched key changed") if isinstance(reply, Tagged) else (DONE, 1)
    reply = _as_text(reply)
    return DONE, sorted(reply) if operation.command[0] == "SMEMBERS" else reply


def _as_text(reply):
    if isinstance(reply, list):
        return [_as_text(item) for item in reply]
    return reply.decode() if isinstance(reply, bytes) else reply
