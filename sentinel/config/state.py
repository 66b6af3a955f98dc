"""The state machine's lasting state, as the `sentinel ...` lines that Redis reads and writes."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Final

from sentinel.config import notes
from sentinel.config.values import GLOBAL_SETTINGS, GROUP_SETTINGS, number, show
from sentinel.core.address import is_ip, is_word, parse_address
from sentinel.core.effects import Words
from sentinel.core.group import Group
from sentinel.core.machine import Sentinel
from sentinel.insync.store import InSyncStore
from slotwise_kit.addresses import Address
from slotwise_kit.config.kinds import WRONG_COUNT
from slotwise_kit.config.syntax import ConfigError, Line, nearest_name
from slotwise_kit.failover.insync import decode_register, encode
from slotwise_kit.resp.words import to_bytes, to_text

BAD_GROUP_NAME: Final = "The name of a master has no spaces, commas or control characters."
_epoch: Final = number(0, 2**63 - 1)


def describe(machine: Sentinel) -> Iterator[Words]:
    """The lines from which `restore` rebuilds the state."""
    context = machine.context
    yield ("sentinel", "myid", context.my_id)
    yield ("sentinel", "current-epoch", str(context.current_epoch))
    for name, setting in GLOBAL_SETTINGS.items():
        value = getattr(context.settings, setting.attribute)
        if value or isinstance(value, bool):
            yield ("sentinel", name, show(value))
    for group in machine.groups.values():
        for directive, *words in _describe_group(group):
            yield ("sentinel", directive, group.name, *words)
        yield notes.describe(group)


def _describe_group(group: Group) -> Iterator[Words]:
    context = group.context

    def spelled(address: Address) -> Words:
        host, port = notes.saved_address(context, address)
        return (host, str(port))

    yield ("monitor", *spelled(group.primary.address), str(group.settings.quorum))
    for name, setting in GROUP_SETTINGS.items():
        if name != "quorum" and (value := getattr(group.settings, setting.attribute)):
            yield (name, show(value))
    for usual, renamed in group.settings.renamed_commands.items():
        yield ("rename-command", usual, renamed)
    yield ("config-epoch", str(group.config_epoch))
    yield ("leader-epoch", str(group.voted_epoch))
    if group.in_sync.store is not None:
        yield ("insync", to_text(encode(group.in_sync.store.register)))
    for replica in group.replicas:
        yield ("known-replica", *spelled(replica.address))
    for peer in group.peers.values():
        yield ("known-sentinel", *spelled(peer.address), peer.run_id)


def restore(machine: Sentinel, lines: Sequence[Line]) -> None:
    """Apply the `sentinel` lines, which may come in any order. Raises ConfigError."""

    def stage(line: Line) -> int:
        return 0 if _statement(line) in GLOBAL_SETTINGS else 1 if _statement(line) == "monitor" else 2

    ours = sorted((line for line in lines if line.name == "sentinel"), key=stage)
    saved_groups = {line.values[1:2] for line in ours if _statement(line) == "leader-epoch"}
    for line in ours:
        try:
            if not line.values:
                raise ConfigError(WRONG_COUNT)
            _apply(machine, _statement(line), line.values[1:])
            if stage(line) == 1 and line.values[1:2] not in saved_groups:
                _check_host(machine, line.values[2])
        except (ConfigError, ValueError) as error:
            raise line.error(str(error)) from None
    notes.restore(machine, [line.words for line in lines if line.name == notes.NOTE])
    context = machine.context
    for group in machine.groups.values():
        context.current_epoch = max(context.current_epoch, group.config_epoch, group.voted_epoch)


def _statement(line: Line) -> str:
    return line.values[0].lower() if line.values else ""


def _apply(machine: Sentinel, directive: str, words: Words) -> None:
    if directive in GLOBAL_SETTINGS:
        setting = GLOBAL_SETTINGS[directive]
        setattr(machine.context.settings, setting.attribute, setting.parse(*_exactly(1, words)))
    elif directive in _GLOBAL_STATE:
        _GLOBAL_STATE[directive](machine, words)
    elif directive not in GROUP_SETTINGS and directive not in _GROUP_STATE:
        suggestion = nearest_name(
            directive, [*GLOBAL_SETTINGS, *_GLOBAL_STATE, *GROUP_SETTINGS, *_GROUP_STATE]
        )
        raise ConfigError(f"Unrecognized sentinel configuration statement.{suggestion}")
    elif not words or words[0] not in machine.groups:
        raise ConfigError("No such master with specified name.")
    elif directive in _GROUP_STATE:
        _GROUP_STATE[directive](machine.groups[words[0]], words[1:])
    else:
        setting = GROUP_SETTINGS[directive]
        setattr(machine.groups[words[0]].settings, setting.attribute, setting.parse(*_exactly(1, words[1:])))


def _exactly(count: int, words: Words) -> Words:
    if len(words) != count:
        raise ConfigError(WRONG_COUNT)
    return words


def _address(host: str, port: str) -> Address:
    address = parse_address(host, port)
    if address is None:
        raise ConfigError("Invalid host or port number.")
    return address


def _my_id(machine: Sentinel, words: Words) -> None:
    if not re.fullmatch("[0-9A-Za-z]{40}", _exactly(1, words)[0]):
        raise ConfigError("Malformed Sentinel id in myid option.")
    machine.context.my_id = words[0]


def _current_epoch(machine: Sentinel, words: Words) -> None:
    machine.context.current_epoch = _epoch(*_exactly(1, words))


def _monitor(machine: Sentinel, words: Words) -> None:
    name, host, port, quorum = _exactly(4, words)
    if not is_word(name):
        raise ConfigError(BAD_GROUP_NAME)
    if name in machine.groups:
        raise ConfigError("Duplicate master name.")
    machine.monitor(name, _address(host, port), GROUP_SETTINGS["quorum"].parse(quorum))


def _check_host(machine: Sentinel, host: str) -> None:
    """For a new group only. A saved one keeps a name that had no address when the setting was turned off."""
    # A name need not resolve now: the primary may be the very thing that is down.
    if not is_ip(host) and not machine.context.settings.resolve_hostnames:
        raise ConfigError("Can't resolve instance hostname without 'sentinel resolve-hostnames yes'.")


def _config_epoch(group: Group, words: Words) -> None:
    group.config_epoch = _epoch(*_exactly(1, words))


def _leader_epoch(group: Group, words: Words) -> None:
    group.voted_epoch = _epoch(*_exactly(1, words))


def _in_sync(group: Group, words: Words) -> None:
    group.in_sync.store = InSyncStore(decode_register(to_bytes(*_exactly(1, words))))


def _known_replica(group: Group, words: Words) -> None:
    address = _address(*_exactly(2, words))
    if group.find_node(address) is None:
        group.add_replica(address)


def _known_sentinel(group: Group, words: Words) -> None:
    # Redis also writes entries with no ID, or with port 0 for an address that another took over.
    if len(words) == 2 or _exactly(3, words)[1] == "0":
        return
    host, port, run_id = words
    if run_id not in group.peers and run_id != group.context.my_id:
        group.add_peer(run_id, _address(host, port))


def _rename_command(group: Group, words: Words) -> None:
    usual, renamed = _exactly(2, words)
    group.settings.renamed_commands[usual.upper()] = renamed


_GLOBAL_STATE: Final[dict[str, Callable[[Sentinel, Words], None]]] = {
    "myid": _my_id,
    "current-epoch": _current_epoch,
    "monitor": _monitor,
}
_GROUP_STATE: Final[dict[str, Callable[[Group, Words], None]]] = {
    "config-epoch": _config_epoch,
    "leader-epoch": _leader_epoch,
    "insync": _in_sync,
    "known-replica": _known_replica,
    "known-slave": _known_replica,
    "known-sentinel": _known_sentinel,
    "rename-command": _rename_command,
}
