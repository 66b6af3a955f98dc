"""How a source has its target confirm that its replicas have the keys, or delete the keys again.

A current Slotwise target does both through options of RESTORE (see `incoming`), which a user that may restore
may use too. Of any other, such as Redis or release 0.1.0, the source asks with ROLE, WAIT and DEL. Redis has
no counterpart.
"""

from collections.abc import Sequence
from typing import Any, Final, NamedTuple

from node.cluster.migration.channels import CANNOT_READ, BrokenChannelError, Channel, Target, relayed
from slotwise_kit.addresses import format_address
from slotwise_kit.net.link import ReplyError, Word
from slotwise_kit.process.log import log
from slotwise_kit.resp.info import parse_info
from slotwise_kit.resp.replies import CommandError

OPTION: Final = b"MIGRATION"
READY: Final = b"READY"
READY_GATED: Final = b"READY GATED"  # In sync mode, where every reply waits for replicas.
DEMOTED: Final = "ERR The target changed its role while it took the keys"

_ANSWER_SLACK_S: Final = 2.0  # For the answer to a wait that has itself taken the whole timeout.
_ROLE_REQUESTS: Final = (["ROLE"], ["INFO", "replication"])


def unconfirmed(confirmed: int, linked: int) -> str:
    return f"NOREPLICAS Only {confirmed} of the target's {linked} linked replicas confirmed the keys in time"


class KeyBatch(NamedTuple):
    restore: bytes  # The command's name.
    keys: list[bytes]
    replaces: bool
    sender: list[Word]  # In a cluster, this node's ID and term.
    is_migrating: bool  # The slot is MIGRATING, so no client is sent to the target for a key still here.


class Dialect:
    is_gated = False
    is_fenced = False  # The target refuses what we send once our successor has greeted it.

    async def confirm(self) -> str:
        """Once the keys are restored: "" if they would survive a failover of the target, else the error."""
        raise NotImplementedError

    async def undo(self, keys: Sequence[bytes]) -> bool:
        """Have the target remove the copies, where that loses nothing. Returns whether all are gone."""
        raise NotImplementedError


async def greet(channel: Channel, target: Target, batch: KeyBatch) -> Dialect:
    """Done before any key is sent, lest keys land in the wrong database. Raises CommandError."""
    # The password is checked each time, as it may have been revoked.
    greeting: list[list[Word]] = [["AUTH", *target.credentials]] if target.credentials else []
    if not channel.has_selected:
        greeting.append(["SELECT", target.database])
    own = _Own(channel, batch)
    asks = "BEGIN" not in channel.declined
    replies = await channel.exchange(greeting + ([own.request("BEGIN", *batch.sender)] if asks else []))
    answer = replies.pop() if asks else None
    for reply in replies:
        if error := error_in(reply):
            raise CommandError(error)
    channel.has_selected = True
    if answer in (READY, READY_GATED):
        own.is_gated = answer == READY_GATED
        return own
    if isinstance(answer, ReplyError) and answer.code != "ERR":
        raise CommandError(relayed(answer))
    channel.declined.add("BEGIN")
    foreign = _Foreign(channel, batch)
    await foreign.look(target)
    return foreign


def error_in(reply: Any) -> str:
    """For a request that is answered with OK. Raises BrokenChannelError."""
    if isinstance(reply, ReplyError):
        return relayed(reply)
    if reply != b"OK":
        raise BrokenChannelError(CANNOT_READ)
    return ""


class _Own(Dialect):
    is_fenced = True

    def __init__(self, channel: Channel, batch: KeyBatch) -> None:
        self._channel = channel
        self._batch = batch

    def request(self, *words: Word) -> list[Word]:
        return [self._batch.restore, self._batch.keys[0], 0, b"", OPTION, *words]

    async def confirm(self) -> str:
        request = self.request("CONFIRM", _timeout_ms(self._channel))
        (reply,) = await self._channel.exchange([request], _ANSWER_SLACK_S)
        if isinstance(reply, ReplyError) and reply.code == "NOREPLICAS":
            return str(reply)
        return error_in(reply)

    async def undo(self, keys: Sequence[bytes]) -> bool:
        return await self._channel.exchange([self.request("UNDO")]) == [len(keys)]


class _Role(NamedTuple):
    is_primary: bool
    replicas: int


class _Foreign(Dialect):
    def __init__(self, channel: Channel, batch: KeyBatch) -> None:
        self._channel = channel
        self._batch = batch
        self._before: _Role | None = None
        self._is_watching = False

    async def look(self, target: Target) -> None:
        was_asked = bool(self._channel.declined - {"BEGIN"})
        self._before = await self._ask_role()
        if self._before is None and not was_asked:
            log.warning(
                "MIGRATE may run neither ROLE nor INFO on %s, so it cannot wait for any replicas there.",
                format_address(target.host, target.port),
            )

    async def confirm(self) -> str:
        channel, batch, before = self._channel, self._batch, self._before
        if before is None or not before.is_primary:
            return ""
        if before.replicas:
            # Outside a cluster the target serves the keys at once, and `undo` must spare what is written.
            watch: list[list[Word]] = [] if batch.sender else [["UNWATCH"], ["WATCH", *batch.keys]]
            wait: list[Word] = ["WAIT", before.replicas, _timeout_ms(channel)]
            *watching, count = await channel.exchange([*watch, wait], _ANSWER_SLACK_S)
            self._is_watching = watching == [b"OK", b"OK"]
            if not isinstance(count, int):
                return f"ERR The target has replicas, and refused to WAIT for them: {count}"
            if count < before.replicas:
                return unconfirmed(count, before.replicas)
        after = await self._ask_role()
        return "" if after is not None and after.is_primary else DEMOTED

    async def undo(self, keys: Sequence[bytes]) -> bool:
        if self._batch.is_migrating:
            requests: list[list[Word]] = []
            for key in keys:
                requests += [["ASKING"], ["DEL", key]]
            replies = await self._channel.exchange(requests)
            return all(isinstance(reply, int) for reply in replies[1::2])
        if (
            self._batch.replaces
            or not self._is_watching
            or await self._channel.exchange([["MULTI"]]) != [b"OK"]
        ):
            return False
        _, outcome = await self._channel.exchange([["DEL", *keys], ["EXEC"]])
        if isinstance(outcome, ReplyError) and outcome.code != "EXECABORT":
            raise BrokenChannelError(CANNOT_READ)  # The transaction may still be open.
        return isinstance(outcome, list)

    async def _ask_role(self) -> _Role | None:
        for request in _ROLE_REQUESTS:
            if request[0] not in self._channel.declined:
                (reply,) = await self._channel.exchange([request])
                if (role := _parse_role(reply)) is not None:
                    return role
                if isinstance(reply, ReplyError) and reply.code not in ("ERR", "NOPERM"):
                    raise CommandError(relayed(reply))
                self._channel.declined.add(request[0])
        return None


def _parse_role(reply: Any) -> _Role | None:
    if isinstance(reply, list) and len(reply) >= 3:
        return _Role(reply[0] == b"master", len(reply[2]) if isinstance(reply[2], list) else 0)
    if isinstance(reply, bytes) and "role" in (info := parse_info(reply)):
        return _Role(info["role"] == "master", sum("state=online" in value for value in info.values()))
    return None


def _timeout_ms(channel: Channel) -> int:
    return max(round(channel.timeout_s * 1000), 1)
