"""What a replica says before the data flows. Redis: `slaveTryPartialResynchronization` in replication.c."""

import re
from typing import Final, NamedTuple

from node.config.directives import Config
from node.replication.history import Position
from node.replication.insync.term import Term, parse_term
from slotwise_kit.net.link import Link, ReplyError, Word
from slotwise_kit.net.stream import LinkError
from slotwise_kit.process.log import log
from slotwise_kit.resp.info import parse_info
from slotwise_kit.resp.words import to_text

_FULL: Final = rb"\+FULLRESYNC ([0-9a-zA-Z]{40}) ([0-9]{1,19})(?: (\S+))?"
_CONTINUE: Final = rb"\+CONTINUE(?: ([0-9a-zA-Z]{40}))?"


class FullResync(NamedTuple):
    position: Position
    term: Term | None  # Of a primary that holds its shard's in-sync set.


class Continue(NamedTuple):
    replication_id: str | None


async def log_in(link: Link, config: Config) -> None:
    try:
        await link.call("PING")
    except ReplyError as error:
        # A primary with a full disk refuses PING, and that is when its data most needs a replica.
        if error.code not in ("NOAUTH", "NOPERM", "MISCONF"):
            raise LinkError(f"Error reply to PING from master: '{error}'") from None
    try:
        await link.authenticate(config.masteruser, config.masterauth)
    except ReplyError as error:
        raise LinkError(f"Unable to AUTH to MASTER: {error}") from None


async def check_identity(link: Link, node_id: str) -> None:
    """Containers swap addresses when they restart, and a replica must never copy the wrong node."""
    (reply,) = await link.pipeline([("CLUSTER", "MYID")])
    if isinstance(reply, bytes) and to_text(reply) != node_id:
        raise LinkError(f"{link.name} is now the node {to_text(reply[:40])}, not {node_id}")


async def introduce(link: Link, config: Config, extra_options: list[Word]) -> None:
    port = config.replica_announce_port or (config.tls_replication and config.tls_port) or config.port
    options: list[list[Word]] = [
        ["listening-port", port],
        ["capa", "eof", "capa", "psync2", "capa", "slot-moves"],
    ]
    if config.replica_announce_ip:
        options.append(["ip-address", config.replica_announce_ip])
    if extra_options:
        options.append(extra_options)
    replies = await link.pipeline([["REPLCONF", *option] for option in options])
    for option, reply in zip(options, replies, strict=True):
        if isinstance(reply, ReplyError) and reply.code != "NOAUTH":
            log.info("(Non critical) Master does not understand REPLCONF %s: %s", option[0], reply)


async def describe_primary(link: Link) -> dict[str, str]:
    """Its identity and origin. Slotwise tells them to a user who may do no more than replicate."""
    for question in (("REPLCONF", "describe", "origin"), ("INFO",)):
        (reply,) = await link.pipeline([question])
        if isinstance(reply, bytes):
            return parse_info(reply)
    return {}


async def send_psync(link: Link, position: Position | None, hands_over: bool) -> None:
    if position is None:
        log.info("Partial resynchronization not possible (no cached master)")
        await link.send(("PSYNC", "?", -1))
        return
    log.info(
        "Trying a partial resynchronization (request %s:%d).", position.replication_id, position.offset + 1
    )
    await link.send(["PSYNC", position.replication_id, position.offset + 1, *["FAILOVER"] * hands_over])


def parse_psync_reply(line: bytes) -> FullResync | Continue:
    if match := re.fullmatch(_FULL, line):
        return FullResync(Position(match[1].decode(), int(match[2])), parse_term(match[3] or b""))
    if match := re.fullmatch(_CONTINUE, line):
        return Continue(match[1].decode() if match[1] else None)
    if line.startswith((b"-NOMASTERLINK", b"-LOADING")):
        raise LinkError(f"Master is currently unable to PSYNC: {to_text(line[1:])}")
    raise LinkError(f"Unexpected reply to PSYNC from master: {to_text(line[:200])}")
