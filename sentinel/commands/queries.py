"""The SENTINEL subcommands that ask what a sentinel knows."""

from sentinel.commands import descriptions
from sentinel.commands.client import Client
from sentinel.commands.table import command
from sentinel.core.address import is_word, parse_address, parse_count
from sentinel.core.election import NO_VOTE, Answer
from sentinel.core.group import Group
from sentinel.core.hello import parse_epoch
from sentinel.shell.clock import now_ms
from slotwise_kit.resp.replies import NULL_ARRAY, CommandError, Reply, Status, fields


def group_named(client: Client, name: str) -> Group:
    if name not in client.machine.groups:
        raise CommandError("ERR No such master with that name")
    return client.machine.groups[name]


@command("SENTINEL MYID", 2)
def myid(client: Client, args: list[str]) -> Reply:
    """Return this sentinel's ID."""
    return client.machine.context.my_id


@command("SENTINEL MASTERS", 2)
def masters(client: Client, args: list[str]) -> Reply:
    """Describe every monitored primary."""
    return [
        descriptions.describe_primary(group, client.published) for group in client.machine.groups.values()
    ]


@command("SENTINEL MASTER", 3, usage="<name>")
def master(client: Client, args: list[str]) -> Reply:
    """Describe one monitored primary."""
    return descriptions.describe_primary(group_named(client, args[0]), client.published)


@command("SENTINEL SLAVES", 3, usage="<name>")
@command("SENTINEL REPLICAS", 3, usage="<name>")
def replicas(client: Client, args: list[str]) -> Reply:
    """Describe a primary's replicas."""
    group = group_named(client, args[0])
    announced = [replica for replica in group.replicas if replica.report.is_announced]
    return [descriptions.describe_replica(group, replica, client.published) for replica in announced]


@command("SENTINEL SENTINELS", 3, usage="<name>")
def sentinels(client: Client, args: list[str]) -> Reply:
    """Describe the other sentinels that watch a primary."""
    group = group_named(client, args[0])
    return [descriptions.describe_peer(group, peer, client.published) for peer in group.peers.values()]


@command("SENTINEL GET-MASTER-ADDR-BY-NAME", 3, usage="<name>")
def get_primary_address(client: Client, args: list[str]) -> Reply:
    """Return a primary's host and port."""
    group = client.machine.groups.get(args[0])
    if group is None:
        return NULL_ARRAY
    return [str(part) for part in descriptions.address_for(group, group.primary, client.published)]


@command("SENTINEL IS-MASTER-DOWN-BY-ADDR", 6, usage="<ip> <port> <epoch> <runid>")
def is_primary_down(client: Client, args: list[str]) -> Reply:
    """Say whether a primary seems down and, unless the ID is *, vote for a leader."""
    host, port, epoch_text, candidate = args
    address, epoch = parse_address(host, port), parse_epoch(epoch_text)
    if epoch is None or parse_count(port) is None:
        raise CommandError("ERR value is not an integer or out of range")
    answer = Answer(is_down=False)
    if address is not None and is_word(candidate):
        answer = client.machine.answer_peer(now_ms(), address, epoch, candidate)
    if answer.voted_for != NO_VOTE and not client.service.commit():
        # A vote that a restart could forget might be given twice.
        answer = Answer(answer.is_down)
    return [int(answer.is_down), answer.voted_for, answer.voted_epoch]


@command("SENTINEL CKQUORUM", 3, usage="<name>")
def check_quorum(client: Client, args: list[str]) -> Reply:
    """Check that enough sentinels are up to agree on a failure and to elect a leader."""
    group = group_named(client, args[0])
    usable = 1 + sum(peer.sdown_since_ms is None for peer in group.peers.values())
    goals = {
        "specified quorum for this master": group.settings.quorum,
        "majority and authorize a failover": group.majority,
    }
    missed = [
        f"Not enough available Sentinels to reach the {goal}" for goal, need in goals.items() if usable < need
    ]
    if missed:
        raise CommandError(f"NOQUORUM {usable} usable Sentinels. {'. '.join(missed)}")
    return Status(f"OK {usable} usable Sentinels. Quorum and failover authorization can be reached")


@command("SENTINEL INFO-CACHE", -2, usage="[<name> ...]")
def info_cache(client: Client, args: list[str]) -> Reply:
    """Return the last INFO of each node, and its age."""
    reply: list[Reply] = []
    for name, group in client.machine.groups.items():
        if name in args or not args:
            cached = [
                (descriptions.age_ms(group, node.report_received_ms), node.report.text or None)
                for node in group.nodes
            ]
            reply += [name, cached]
    return reply


@command("SENTINEL PENDING-SCRIPTS", 2)
def pending_scripts(client: Client, args: list[str]) -> Reply:
    """List the scripts that are running or waiting to."""
    reply: list[Reply] = []
    for job in client.service.scripts.jobs:
        facts: dict[str, Reply] = {
            "argv": job.argv,
            "flags": "running" if job.pid else "scheduled",
            "pid": str(job.pid),
        }
        if job.pid:
            facts["run-time"] = str(now_ms() - job.started_ms)
        else:
            facts["run-delay"] = str(max(job.due_ms - now_ms(), 0))
        reply.append(fields({**facts, "retry-num": str(job.attempts)}))
    return reply
