"""One run of a script: whether it may start, what it may call, and what happens when it is slow."""

from typing import Final

from node.core.call import Call
from node.core.write_stream import EVERYWHERE
from node.dispatch.admission import OUT_OF_MEMORY, STALE_REPLICA, write_error
from node.scripting.engine import Run, Scripting
from node.scripting.flags import ALLOW_CROSS_SLOT, ALLOW_OOM, ALLOW_STALE, NO_CLUSTER, NO_WRITES, UNDECLARED
from node.scripting.interpreter import LuaFunction, ScriptError
from slotwise_kit.cluster.slots import key_slot
from slotwise_kit.process.log import log
from slotwise_kit.resp.replies import CommandError, Failure, Reply
from slotwise_kit.resp.words import to_text
from slotwise_kit.server.access import request_for
from slotwise_kit.server.command import DENY_OOM, MAY_REPLICATE, NO_SCRIPT, READ_ONLY, STALE, WRITE, Command
from slotwise_kit.server.refusal import Reason

_FIRST_KEY_AT: Final = 3
_NOT_LOCAL: Final = "ERR Script attempted to access a non local key in a cluster node"
_ROUTING_ERRORS: Final = {
    Reason.CLUSTER_DOWN: "ERR Script attempted to execute a command while the cluster is down",
    Reason.CLUSTER_READ_ONLY: (
        "ERR Script attempted to execute a write command while the cluster is down and readonly"
    ),
}


def request_flags(command_flags: int, script_flags: int) -> int:
    """A script that declares its flags is admitted, or refused, as a command with those flags would be."""
    if script_flags & UNDECLARED:
        return command_flags
    flags = command_flags & ~(STALE | MAY_REPLICATE)
    if not script_flags & NO_WRITES:
        flags |= WRITE if script_flags & ALLOW_OOM else WRITE | DENY_OOM
    return flags | STALE if script_flags & ALLOW_STALE else flags


def busy_message(is_function: bool) -> str:
    return (
        f"BUSY Redis is busy running a script. You can only call {_killer(is_function)} or SHUTDOWN NOSAVE."
    )


def kill(scripting: Scripting, is_function: bool) -> None:
    """Have the running script stop, unless that would leave its writes half done."""
    run = scripting.run
    if run is None:
        raise CommandError("NOTBUSY No scripts in execution right now.")
    if run.caller.trusted:
        raise CommandError(
            "UNKILLABLE The busy script was sent by a master instance in the context of replication and "
            "cannot be killed."
        )
    if run.has_written:
        raise CommandError(
            "UNKILLABLE Sorry the script already executed write commands against the dataset. You can either "
            "wait the script termination or kill the server in a hard way using the SHUTDOWN NOSAVE command."
        )
    if run.is_function != is_function:
        raise CommandError(busy_message(run.is_function))
    run.is_killed = True


def split_keys(args: list[bytes], key_count: int) -> tuple[list[bytes], list[bytes]]:
    if key_count > len(args) - _FIRST_KEY_AT:
        raise CommandError("ERR Number of keys can't be greater than number of args")
    if key_count < 0:
        raise CommandError("ERR Number of keys can't be negative")
    return args[_FIRST_KEY_AT : _FIRST_KEY_AT + key_count], args[_FIRST_KEY_AT + key_count :]


class ScriptSession:
    """The script's commands run as those of one internal client, which takes on the caller's rights."""

    def __init__(self, call: Call, scripting: Scripting, run: Run) -> None:
        self._call = call
        self._node = call.node
        self._scripting = scripting
        self._client = scripting.client
        self._run = run
        self._is_read_only = bool(call.command.flags & READ_ONLY or run.flags & NO_WRITES)
        self._keys: list[bytes] = []
        self._slot = -1

    def execute(self, code: LuaFunction, keys: list[bytes], arguments: list[bytes]) -> Reply:
        call, run, scripting = self._call, self._run, self._scripting
        if scripting.run is not None:
            raise CommandError("ERR A script cannot start another script")
        self._check_start()
        self._keys = keys
        self._impersonate_caller()
        call.replicate_nothing()  # Its commands enter the write stream themselves.
        scripting.run = run
        try:
            interpreter = scripting.interpreter(run.is_function)
            return interpreter.run(code, run.name, keys, arguments, self, call.client.out.resp3)
        except ScriptError as error:
            if not error.counted:
                raise
            call.command.failed_calls += 1
            return Failure(str(error))
        finally:
            scripting.run = None
            if self._node.state.busy:
                self._node.state.busy = ""
                self._node.pauses.resume_clients()

    def run_command(self, args: list[bytes]) -> Reply:
        node = self._node
        command = node.lookup(args)
        if command is None:
            problem = "ERR Unknown Redis command called from script"
        else:
            problem = self._refusal(command, args)
            if not problem:
                if command.flags & WRITE:
                    self._run.has_written = True
                return node.executor.run(self._client, command, args)
            command.rejected_calls += 1
        return node.failure(problem)

    def is_permitted(self, args: list[bytes]) -> bool:
        command = self._node.lookup(args)
        if command is None:
            raise CommandError("ERR Invalid command passed to redis.acl_check_cmd()")
        return self._client.user.denial(request_for(command, args)) is None

    def set_protocol(self, version: int) -> None:
        self._client.out.resp3 = version == 3

    def set_replication(self, targets: int) -> None:
        self._client.call.targets = targets

    def reason_to_stop(self) -> str | None:
        node, run = self._node, self._run
        if not node.state.busy:
            if not 0 < node.config.busy_reply_threshold <= run.elapsed_ms():
                return None
            log.warning(
                "Slow script detected: %s is still running after %d ms. %s may end it.",
                *(to_text(run.name), run.elapsed_ms(), _killer(run.is_function)),
            )
            node.state.busy = busy_message(run.is_function)
        node.reactor.turn(0.0)
        if not run.is_killed:
            return None
        log.info("Lua script killed by user with %s.", _killer(run.is_function))
        return "ERR Script killed by user with SCRIPT KILL..."

    def _impersonate_caller(self) -> None:
        client, caller = self._client, self._call.client
        client.user = caller.user
        client.trusted = caller.trusted
        client.no_touch = caller.no_touch
        client.asking = caller.asking
        client.reads_from_replica = caller.reads_from_replica
        client.out.resp3 = False
        client.call.db = self._call.db
        client.call.targets = EVERYWHERE

    def _check_start(self) -> None:
        """Dispatch has judged a declared script by `request_flags`. This is what flags cannot express."""
        node, flags = self._node, self._run.flags
        if flags & UNDECLARED:
            if node.state.stale and not self._call.client.trusted:
                raise CommandError(STALE_REPLICA)
        elif flags & NO_CLUSTER and node.config.cluster_enabled:
            raise CommandError("ERR Can not run script on cluster, 'no-cluster' flag is set.")
        elif self._is_read_only and not flags & NO_WRITES:
            raise CommandError("ERR Can not execute a script with write flag using *_ro command.")

    def _refusal(self, command: Command, args: list[bytes]) -> str:
        node, client, flags = self._node, self._client, command.flags
        if not command.accepts(len(args)):
            return "ERR Wrong number of args calling Redis command from script"
        if flags & NO_SCRIPT and not self._scripting.allows_any_command:
            return "ERR This Redis command is not allowed from script"
        if self._is_read_only and flags & (WRITE | MAY_REPLICATE):
            return "ERR Write commands are not allowed from read-only scripts."
        if client.trusted:
            return ""
        if node.state.stale and not flags & STALE:
            return "ERR Can not execute the command on a stale replica"
        if not client.user.unrestricted and (denial := node.access.denial(client, command, args)):
            return "ERR ACL failure in script: " + denial.explain(client.user.name)
        # Once a script has written, it must be let finish.
        if flags & WRITE and not self._run.has_written and (problem := self._first_write_refusal(flags)):
            return problem
        return self._cluster_refusal(command, args) if node.hooks.router is not None and command.keys else ""

    def _first_write_refusal(self, flags: int) -> str:
        node = self._node
        lacks_memory = node.state.out_of_memory and node.hooks.make_room is not None
        if lacks_memory and flags & DENY_OOM and not self._run.flags & ALLOW_OOM:
            return write_error(node) or OUT_OF_MEMORY
        return write_error(node)

    def _cluster_refusal(self, command: Command, args: list[bytes]) -> str:
        router = self._node.hooks.router
        assert router is not None
        redirection = router.refusal(self._client, command, args)
        if redirection is not None:
            return _ROUTING_ERRORS.get(redirection.reason, _NOT_LOCAL)
        if self._run.flags & (UNDECLARED | ALLOW_CROSS_SLOT) or not (keys := command.keys_in(args)):
            return ""
        if self._slot < 0:
            self._slot = key_slot((self._keys or keys)[0])
        if key_slot(keys[0]) != self._slot:
            return "ERR Script attempted to access keys that do not hash to the same slot"
        return ""


def _killer(is_function: bool) -> str:
    return "FUNCTION KILL" if is_function else "SCRIPT KILL"
