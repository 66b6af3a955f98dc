"""Whether a deployment has recovered in full, judged by what its processes say now."""

from tests.support import sentinels as watching
from tests.support.moves import ENDED, moves_of


def first_flaw(deployment, *, sentinels_know_replicas=True):
    """What is still amiss, in words, or None. Raises OSError if a process does not answer."""
    return next(_flaws(deployment, sentinels_know_replicas), None)


def views_of(sentinel):
    return [watching.as_dict(flat) for flat in sentinel.call("SENTINEL", "MASTERS")]


def cluster_table(node):
    """The lines of CLUSTER NODES as lists of words, by address."""
    rows = [line.split() for line in node.call("CLUSTER NODES").decode().splitlines()]
    return {node.endpoint if "myself" in row[2] else row[1].partition("@")[0]: row for row in rows}


def slots_in(row):
    """The ranges that a line of CLUSTER NODES owns."""
    ends = [word.split("-") for word in row[8:] if not word.startswith("[")]
    return [range(int(each[0]), int(each[-1]) + 1) for each in ends]


def followed_by(info):
    return f"{info.get('master_host')}:{info.get('master_port')}"


def leavings_of_moves(deployment, slots):
    """In words: open slots, unfinished moves, hidden keys, and keys of these slots outside their shard."""
    for node in deployment.nodes:
        table = cluster_table(node)
        own = table[node.endpoint]
        head = next((row for row in table.values() if row[0] == own[3]), own)
        if own[-1].startswith("["):
            yield f"{node} has an open slot: {own[-1]}"
        if not slots_in(head) and "db0" in node.info("keyspace"):
            yield f"{node} has keys, and its shard no slots"
        for slot in slots if slots_in(head) else ():
            is_owned = any(slot in each for each in slots_in(head))
            if not is_owned and (count := node.call("CLUSTER", "COUNTKEYSINSLOT", slot)):
                yield f"{node} has stray keys in slot {slot}: {count}"
        if (
            hidden := node.info("cluster").get("cluster_hidden_keys")
        ) is not None:  # 0.1.0 has no such moves.
            if hidden != "0":
                yield f"{node} has {hidden} hidden keys"
            yield from (f"{node} is still at {move}" for move in moves_of(node) if move["state"] not in ENDED)


def _flaws(deployment, sentinels_know_replicas):
    infos = {node: node.info("replication") for node in deployment.nodes}
    primaries = [node for node, info in infos.items() if info["role"] == "master"]
    for node, info in infos.items():
        is_linked = info.get("master_link_status") == "up"
        if node not in primaries and not (is_linked and followed_by(info) in [p.endpoint for p in primaries]):
            yield f"{node} is linked to no primary"
    if deployment.clustered:
        tables = {node: cluster_table(node) for node in deployment.nodes}
        yield from _cluster_flaws({node: table for node, table in tables.items() if len(table) > 1})
        primaries = [node for node in primaries if slots_in(tables[node][node.endpoint])]
    else:
        for shard in deployment.shards:
            if sum(node in primaries for node in shard.nodes) != 1:
                yield f"{shard.name} has not exactly one primary"
    replicas = {p: [node for node in infos if followed_by(infos[node]) == p.endpoint] for p in primaries}
    for primary in primaries:
        info = infos[primary]
        is_sync = info.get("replication_durability") == "sync"
        if is_sync and not watching.is_in_sync(info, len(replicas[primary])):
            yield f"{primary}'s set is not whole: { {k: v for k, v in info.items() if 'insync' in k} }"
    for sentinel in deployment.sentinels:
        yield from _sentinel_flaws(sentinel, replicas, sentinels_know_replicas)


def _cluster_flaws(tables):
    owners = [{at: slots_in(row) for at, row in table.items()} for table in tables.values()]
    for node, table in tables.items():
        if set(table) != {member.endpoint for member in tables}:
            yield f"{node} knows other nodes than those in the cluster"
        if any("fail" in row[2] for row in table.values()):
            yield f"{node} takes a node for failed"
        if b"cluster_state:ok" not in node.call("CLUSTER INFO"):
            yield f"{node} finds the cluster down"
    if any(each != owners[0] for each in owners):
        yield "the nodes disagree about the slots"


def _sentinel_flaws(sentinel, replicas, knows_replicas):
    views = {f"{view['ip']}:{view['port']}": view for view in views_of(sentinel)}
    for primary in replicas:
        view = views.get(primary.endpoint, {})
        is_voter = "insync-status" not in view or view.get("insync-is-voter") == "1"
        if (view.get("flags"), view.get("num-other-sentinels"), is_voter) != ("master", "2", True):
            yield f"{sentinel} does not watch {primary} as a sound primary: {view}"
        elif knows_replicas:
            known = watching.replicas_of(sentinel, view["name"])
            for replica in replicas[primary]:
                entry = known.get(replica.port, {})
                if (entry.get("flags"), entry.get("master-link-status")) != ("slave", "ok"):
                    yield f"{sentinel} does not know {replica} as a sound replica"
