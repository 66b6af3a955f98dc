"""What operators and clients use: REPLICAOF, FAILOVER, ROLE, WAIT and WAITAOF."""

import math
from time import monotonic

from node.commands.arguments import non_negative, timeout_from_ms
from node.core.call import Call
from node.core.write_stream import ANY_DATABASE, TO_REPLICAS
from node.dispatch.table import command
from node.replication.handover import IDLE, Plan
from node.replication.manager import Replication
from node.replication.replica_link import Stage
from node.replication.waits import NEEDS_AOF
from slotwise_kit.addresses import MAX_PORT, format_address
from slotwise_kit.process.log import log
from slotwise_kit.resp.replies import OK, CommandError, Reply, Status
from slotwise_kit.resp.words import to_text
from slotwise_kit.server.arguments import SYNTAX_ERROR, integer, integer_between
from slotwise_kit.server.command import ADMIN, FAST, NO_ASYNC_LOADING, NO_SCRIPT, STALE
from slotwise_kit.server.declarations import DEBUGGING, UNSCRIPTED
from slotwise_kit.server.given import given

_CHANGES_ROLE = ADMIN | NO_SCRIPT | STALE
_LEAST = "request_policy:all_shards response_policy:agg_min"


@command("REPLICAOF", arity=3, flags=_CHANGES_ROLE | NO_ASYNC_LOADING, group="server")
@command("SLAVEOF", arity=3, flags=_CHANGES_ROLE | NO_ASYNC_LOADING, group="server")
@given(Replication)
def replicaof(replication: Replication, call: Call, args: list[bytes]) -> Reply:
    """Copy another server, or with NO ONE become a primary."""
    client = call.client
    if call.node.config.cluster_enabled:
        raise CommandError("ERR REPLICAOF not allowed in cluster mode.")
    if replication.handover.state != IDLE:
        raise CommandError("ERR REPLICAOF not allowed while failing over.")
    if (args[1].lower(), args[2].lower()) == (b"no", b"one"):
        if replication.is_replica:
            log.info("MASTER MODE enabled (user request from 'id=%d addr=%s')", client.id, client.address())
        replication.promote()
        return OK
    if client.is_replica:
        raise CommandError("ERR Command is not valid when client is a replica.")
    address = to_text(args[1]), integer_between(args[2], 0, MAX_PORT, "ERR Invalid master port")
    follower, is_from_sentinel = replication.follower, client.name.startswith(b"sentinel-")
    if follower is not None and format_address(*follower.address).lower() == format_address(*address).lower():
        if follower.is_refusing:
            follower.accepts_empty_primary = True
            if is_from_sentinel:
                follower.obey_sentinel()
            return OK
        return OK if follower.retry_now() else Status("OK Already connected to specified master")
    log.info(
        "REPLICAOF %s enabled (user request from 'id=%d addr=%s')",
        *(format_address(*address), client.id, client.address()),
    )
    replication.follow(*address)
    if replication.follower is not None and is_from_sentinel:
        replication.follower.obey_sentinel()
    return OK


@command("FAILOVER", arity=-1, flags=_CHANGES_ROLE, group="server")
@given(Replication)
def failover(replication: Replication, call: Call, args: list[bytes]) -> Reply:
    """Swap roles with a replica, losing no write."""
    handover = replication.handover
    if call.node.config.cluster_enabled:
        raise CommandError("ERR FAILOVER not allowed in cluster mode. Use CLUSTER FAILOVER command instead.")
    if len(args) == 2 and args[1].lower() == b"abort":
        if handover.state == IDLE:
            raise CommandError("ERR No failover in progress.")
        handover.abort("Failover manually aborted")
        return OK
    plan = _parse_plan(args[1:])
    if handover.state != IDLE:
        raise CommandError("ERR FAILOVER already in progress.")
    if replication.is_replica:
        raise CommandError("ERR FAILOVER is not valid when server is a replica.")
    if not replication.feed.links:
        raise CommandError("ERR FAILOVER requires connected replicas.")
    if plan.forced and (plan.target is None or plan.deadline_s == math.inf):
        raise CommandError("ERR FAILOVER with force option requires both a timeout and target HOST and IP.")
    if plan.target is not None:
        _check_target(replication, plan.target)
    if obstacle := replication.durability.obstacle_to_handover():
        raise CommandError(f"ERR FAILOVER would leave the shard without a primary that serves: {obstacle}.")
    handover.begin(plan)
    return OK


def _parse_plan(words: list[bytes]) -> Plan:
    target: tuple[str, int] | None = None
    deadline_s, forced = math.inf, False
    while words:
        option, *words = words
        if option.lower() == b"timeout" and words and deadline_s == math.inf:
            timeout_ms = integer(words.pop(0))
            if timeout_ms <= 0:
                raise CommandError("ERR FAILOVER timeout must be greater than 0")
            deadline_s = monotonic() + timeout_ms / 1000
        elif option.lower() == b"to" and len(words) >= 2 and target is None:
            target = to_text(words.pop(0)), integer(words.pop(0))
        elif option.lower() == b"force" and not forced:
            forced = True
        else:
            raise CommandError(SYNTAX_ERROR)
    return Plan(target, deadline_s, forced)


def _check_target(replication: Replication, target: tuple[str, int]) -> None:
    link = next(
        (link for link in replication.feed.links.values() if (link.host, link.replconf.port) == target), None
    )
    if link is None:
        raise CommandError("ERR FAILOVER target HOST and PORT is not a replica.")
    if link.stage is not Stage.ONLINE:
        raise CommandError("ERR FAILOVER target replica is not online.")
    if not replication.durability.counts_as_replica(link):
        raise CommandError("ERR FAILOVER target replica is not in the in-sync set.")


@command("ROLE", arity=1, flags=UNSCRIPTED | FAST, group="server", categories="admin dangerous")
@given(Replication)
def role(replication: Replication, call: Call, args: list[bytes]) -> Reply:
    """Tell whether this node is a primary or a replica, and how far replication has got."""
    follower = replication.follower
    if follower is not None:
        return ["slave", *follower.address, follower.state, replication.offset if follower.link else -1]
    replicas = [[link.host, str(link.replconf.port), str(link.offset)] for link in replication.feed.online()]
    return ["master", replication.offset, replicas]


@command("DEBUG CHANGE-REPL-ID", arity=2, flags=DEBUGGING, group="server")
@given(Replication)
def change_replication_id(replication: Replication, call: Call, args: list[bytes]) -> Reply:
    """Take a new replication ID, so that no replica can resume."""
    replication.feed.history.disown()
    return OK


@command("DEBUG REPLICATE", arity=-3, flags=DEBUGGING, group="server", usage="<command> [<arg> ...]")
def replicate(call: Call, args: list[bytes]) -> Reply:
    """Send a command to the replicas without running it."""
    call.node.stream.add(ANY_DATABASE, args[2:], TO_REPLICAS)
    return OK


@command("WAIT", arity=3, group="generic", categories="connection", tips=_LEAST)
@given(Replication)
def wait(replication: Replication, call: Call, args: list[bytes]) -> Reply:
    """Wait until some replicas have this connection's writes."""
    if replication.is_replica:
        raise CommandError(
            "ERR WAIT cannot be used with replica instances. Please also note that since Redis 4.0 if a "
            "replica is configured to be writable (which is not the default) writes to replicas are just "
            "local and are not propagated."
        )
    return replication.waits.for_replicas(call.client, integer(args[1]), timeout_from_ms(call, args[2]))


@command("WAITAOF", arity=4, flags=NO_SCRIPT, group="generic", categories="connection", tips=_LEAST)
@given(Replication)
def waitaof(replication: Replication, call: Call, args: list[bytes]) -> Reply:
    """Wait until this connection's writes are synced to the AOF, here and on some replicas."""
    local, replicas = integer_between(args[1], 0, 1), non_negative(args[2])
    timeout_ms = timeout_from_ms(call, args[3])
    if replication.is_replica:
        raise CommandError(
            "ERR WAITAOF cannot be used with replica instances. Please also note that writes to replicas are "
            "just local and are not propagated."
        )
    if local and not call.node.config.appendonly:
        raise CommandError(NEEDS_AOF)
    return replication.waits.for_fsyncs(call.client, local, replicas, timeout_ms)
