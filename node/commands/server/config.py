"""CONFIG."""

from collections.abc import Iterator
from functools import partial

from node.config.rewrite import rewritten
from node.core.call import Call
from node.core.node import Node
from node.core.timers import run_each
from node.dispatch.admission import STILL_LOADING
from node.dispatch.table import command
from slotwise_kit.config.kinds import Trait
from slotwise_kit.config.settings import ChangeError
from slotwise_kit.config.syntax import ConfigError
from slotwise_kit.net.listeners import is_local
from slotwise_kit.process.files import replace_file
from slotwise_kit.process.log import describe, log
from slotwise_kit.resp.glob import Glob
from slotwise_kit.resp.replies import OK, CommandError, Reply, fields
from slotwise_kit.resp.words import to_text
from slotwise_kit.server.access import users_to_save
from slotwise_kit.server.arguments import SYNTAX_ERROR
from slotwise_kit.server.declarations import ON_ALL_NODES, OPERATOR

_config = partial(command, flags=OPERATOR, group="server")


@_config("CONFIG GET", arity=-3, usage="<pattern> [<pattern> ...]")
def config_get(call: Call, args: list[bytes]) -> Reply:
    """Give the directives whose names match, with their values."""
    config = call.node.config
    names: list[str] = []
    for pattern in args[2:]:
        if to_text(pattern).lower() in config.by_name:
            names.append(to_text(pattern).lower())
        else:
            glob = Glob(pattern, ignore_case=True)
            listed = (
                name for name, directive in config.by_name.items() if Trait.HIDDEN not in directive.traits
            )
            names += [name for name in listed if glob.matches(name.encode())]
    return fields({name: config.shown(name) for name in names})


def _secret_values(call: Call, args: list[bytes]) -> Iterator[int]:
    """What follows an unknown name is hidden too, as that may be a mistyped `requirepass`."""
    for position in range(2, len(args)):
        directive = call.node.config.by_name.get(to_text(args[position]).lower())
        if position % 2 == 0 if directive is None else Trait.SECRET in directive.traits:
            yield position + 1


@_config("CONFIG SET", arity=-4, usage="<directive> <value> ...", tips=ON_ALL_NODES, secrets=_secret_values)
def config_set(call: Call, args: list[bytes]) -> Reply:
    """Change directives: all of them, or none."""
    if len(args) % 2:
        raise CommandError(SYNTAX_ERROR)
    changes = [(to_text(name), to_text(value)) for name, value in zip(args[2::2], args[3::2], strict=True)]
    try:
        _check_names(call, [name for name, _ in changes])
        call.node.config.change([(name.lower(), value) for name, value in changes])
    except ChangeError as error:
        raise CommandError(
            f"ERR CONFIG SET failed (possibly related to argument '{error.name}') - {error}"
        ) from None
    return OK


def _check_names(call: Call, names: list[str]) -> None:
    config = call.node.config
    protection = config.enable_protected_configs
    is_privileged = protection == "yes" or (protection == "local" and is_local(call.client.peer[0]))
    seen = set()
    for name in names:
        directive = config.by_name.get(name.lower())
        if directive is None:
            raise CommandError(f"ERR Unknown option or number of arguments for CONFIG SET - '{name}'")
        if Trait.FIXED in directive.traits:
            raise ChangeError(name, "can't set immutable config")
        if Trait.PROTECTED in directive.traits and not is_privileged:
            raise ChangeError(name, "can't set protected config")
        if Trait.NOT_WHILE_LOADING in directive.traits and call.node.state.loading:
            raise CommandError(STILL_LOADING)
        if directive.name in seen:
            raise ChangeError(name, "duplicate parameter")
        seen.add(directive.name)


@_config("CONFIG REWRITE", arity=2, tips=ON_ALL_NODES)
def config_rewrite(call: Call, args: list[bytes]) -> Reply:
    """Write the running settings to the config file."""
    return rewrite_config_file(call.node)


def rewrite_config_file(node: Node, states_defaults: bool = False) -> Reply:
    config = node.config
    if not config.file_path:
        raise CommandError("ERR The server is running without a config file")
    is_declared = any(line.values[0] == "default" for line in config.user_lines)
    users = users_to_save(node.access.users, config, keeps_default=is_declared)
    try:
        replace_file(config.file_path, rewritten(config, users, states_defaults=states_defaults))
    except (ConfigError, OSError) as error:
        reason = describe(error)
        log.warning("CONFIG REWRITE failed: %s", reason)
        raise CommandError(f"ERR Rewriting config file: {reason}") from None
    log.info("CONFIG REWRITE executed with success.")
    return OK


@_config("CONFIG RESETSTAT", arity=2, tips=ON_ALL_NODES)
def config_resetstat(call: Call, args: list[bytes]) -> Reply:
    """Set the counters of INFO back to zero."""
    run_each(call.node.hooks.on_reset_stats)
    return OK
