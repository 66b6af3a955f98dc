"""What the declarations and options of EVAL's and FCALL's families have in common."""

from collections.abc import Callable
from typing import Final, TypeAlias

from node.core.call import Call
from node.dispatch.table import Handler, command
from node.scripting.engine import Scripting
from slotwise_kit.resp.replies import Reply
from slotwise_kit.server import command as flag
from slotwise_kit.server.given import given
from slotwise_kit.server.key_specs import ACCESS, RO, RW, UPDATE, Keys, counted_keys

Declaration: TypeAlias = Callable[[Callable[[Scripting, Call, list[bytes]], Reply]], Handler]

ON_ANY_SHARD: Final = "request_policy:all_shards response_policy:one_succeeded"
_RUNS_LUA: Final = flag.RUNS_SCRIPT | flag.NO_SCRIPT | flag.STALE | flag.SKIP_MONITOR | flag.NO_MANDATORY_KEYS


def runs_lua(name: str, flags_from: Callable[[int], Callable[[Call, list[bytes]], int]]) -> Declaration:
    """Declare a command and its _RO form. `flags_from` makes a form's `flags_for` from its flags."""

    def form(name: str, flags: int, keys: Keys) -> Callable[[Handler], Handler]:
        return command(name, arity=-3, keys=keys, flags=flags, flags_for=flags_from(flags), group="scripting")

    writing = form(name, _RUNS_LUA | flag.MAY_REPLICATE, counted_keys(2, RW | ACCESS | UPDATE))
    reading = form(f"{name}_RO", _RUNS_LUA | flag.READ_ONLY, counted_keys(2, RO | ACCESS))
    return lambda handler: reading(writing(given(Scripting)(handler)))


def subcommand(name: str, arity: int, flags: int = 0, usage: str = "", tips: str = "") -> Declaration:
    """Declare a subcommand of SCRIPT or FUNCTION. No script may run one."""
    declare = command(
        name, arity=arity, flags=flag.NO_SCRIPT | flags, group="scripting", usage=usage, tips=tips
    )
    return lambda handler: declare(given(Scripting)(handler))


def is_flush_mode(options: list[bytes]) -> bool:
    """SYNC and ASYNC are accepted and mean the same: there is too little to free for it to matter."""
    return [option.upper() for option in options] in ([], [b"SYNC"], [b"ASYNC"])
