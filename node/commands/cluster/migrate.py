"""MIGRATE: move keys to another server. A key is removed here only once it is safe there."""

from typing import Final

from node.cluster.migration.channels import Target
from node.cluster.migration.migrator import Migrator
from node.cluster.migration.outgoing import MigrateOptions
from node.commands.cluster.common import ClusterMode
from node.core.call import Call
from node.dispatch.table import command
from slotwise_kit.resp.numbers import parse_int
from slotwise_kit.resp.replies import CommandError, Reply, Status
from slotwise_kit.resp.words import to_text
from slotwise_kit.server.arguments import SYNTAX_ERROR, integer
from slotwise_kit.server.command import MOVES_KEYS, WAITS_FOR_MIGRATE, WRITE
from slotwise_kit.server.declarations import VARIES, secrets_after
from slotwise_kit.server.given import given
from slotwise_kit.server.key_specs import ACCESS, DELETE, INCOMPLETE, RW, KeySpec

_NO_KEY: Final = Status("NOKEY")
_DEFAULT_TIMEOUT_MS: Final = 1000
_KEY_POSITION: Final = 3
_FIRST_OPTION: Final = 6
_CREDENTIAL_WORDS: Final = {b"AUTH": 1, b"AUTH2": 2}


class _Options:
    def __init__(self) -> None:
        self.copy = False
        self.replace = False
        self.credentials: tuple[bytes, ...] = ()
        self.listed_keys: list[int] | None = None  # Positions of the keys after KEYS.


def _parse_options(args: list[bytes]) -> _Options:
    options, position = _Options(), _FIRST_OPTION
    while position < len(args) and options.listed_keys is None:
        word = args[position].upper()
        position += 1
        if word == b"COPY":
            options.copy = True
        elif word == b"REPLACE":
            options.replace = True
        elif word in _CREDENTIAL_WORDS and position + _CREDENTIAL_WORDS[word] <= len(args):
            options.credentials = tuple(args[position : position + _CREDENTIAL_WORDS[word]])
            position += len(options.credentials)
        elif word != b"KEYS":
            raise CommandError(SYNTAX_ERROR)
        elif args[_KEY_POSITION]:
            raise CommandError(
                "ERR When using MIGRATE KEYS option, the key argument must be set to the empty string"
            )
        else:
            options.listed_keys = list(range(position, len(args)))
    return options


def _listed_keys(args: list[bytes]) -> list[int]:
    try:
        return _parse_options(args).listed_keys or []
    except CommandError:
        return []


def _single_key(args: list[bytes]) -> list[int]:
    return [] if _listed_keys(args) else [_KEY_POSITION]


_KEYS: Final = (
    KeySpec(RW | ACCESS | DELETE, _KEY_POSITION, finder=_single_key),
    KeySpec(RW | ACCESS | DELETE | INCOMPLETE, -2, keyword=b"KEYS", last=-1, finder=_listed_keys),
)


@command(
    "MIGRATE",
    arity=-6,
    keys=_KEYS,
    flags=WRITE | MOVES_KEYS | WAITS_FOR_MIGRATE,
    group="generic",
    categories="keyspace dangerous",
    tips=VARIES,
    secrets=secrets_after(_CREDENTIAL_WORDS, _FIRST_OPTION),
)
@given(ClusterMode, Migrator)
def migrate(mode: ClusterMode, migrator: Migrator, call: Call, args: list[bytes]) -> Reply:
    """Move or copy keys to another server."""
    options = _parse_options(args)
    timeout_ms, database = integer(args[5]), integer(args[4])
    positions = [_KEY_POSITION] if options.listed_keys is None else options.listed_keys
    found = (
        (key, call.db.lookup_read(key)) for key in dict.fromkeys(args[position] for position in positions)
    )
    values = {key: value for key, value in found if value is not None}
    if not values:
        return _NO_KEY
    host, port = to_text(args[1]), parse_int(args[2]) or 0
    cluster = mode.cluster
    if cluster is not None:
        host, port = cluster.seen_by(call.client).inner_address(host, port)
    target = Target(host, port, database, options.credentials)
    migration = MigrateOptions(
        target, timeout_ms if timeout_ms > 0 else _DEFAULT_TIMEOUT_MS, options.copy, options.replace
    )
    return migrator.start(call, values, migration, None if cluster is None else cluster.as_source)
