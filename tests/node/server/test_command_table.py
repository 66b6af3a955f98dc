"""Our COMMAND against the reference's. Clients route by these figures, and ACLs rest on the key flags."""

import pytest

# Redis 7.2, which we follow, declares these otherwise than Valkey does.
CHANGED_IN_VALKEY = {"cluster|replicate", "script|debug", "script|exists", "script|flush", "wait", "waitaof"}
CHANGED_IN_VALKEY |= {"client|reply", "multi", "watch", "exec", "memory|malloc-stats", "memory|purge"}
# We answer these while loading, and put every HELP in its group's category.
CHANGED_HERE = {"cluster|keyslot", "cluster|links", "command|help", "pubsub|help"}
# Scripts cannot start or carry a slot move, and moves are listed during an async load.
CHANGED_HERE |= {"cluster|migrateslots", "cluster|cancelslotmigrations", "cluster|syncslots"}
CHANGED_HERE |= {"cluster|getslotmigrations"}
OURS_ALONE = ("debug|", "insync", "pulse", "stralgo")


def table_of(server):
    entries = server.call("COMMAND")
    return {each[0].decode(): each for entry in entries for each in (entry, *entry[9])}


def essentials(entry):
    name, arity, flags, first, last, step, categories = entry[:7]
    # Valkey lets many more commands run during a slow script.
    return name, arity, set(flags) - {"allow_busy"}, first, last, step, set(categories)


def test_arity_flags_key_positions_and_categories_match_the_reference(node, valkey):
    ours, theirs = table_of(node), table_of(valkey)
    compared = {name for name in ours if not name.startswith(OURS_ALONE)}
    assert compared <= theirs.keys()
    assert {
        name for name in compared if essentials(ours[name]) != essentials(theirs[name])
    } == CHANGED_IN_VALKEY | CHANGED_HERE


def test_every_command_of_redis_is_here(node, servers):
    assert table_of(servers.start(kind="redis")).keys() - table_of(node).keys() == set()


@pytest.mark.parametrize(
    "request_",
    [
        "SET k v",
        "SET k v GET",
        "MSET a 1 b 2",
        "BITFIELD k GET u4 0",
        "BITFIELD k INCRBY u4 0 1",
        "LMOVE a b LEFT RIGHT",
        "ZUNIONSTORE d 2 a b WEIGHTS 1 2",
        "XREAD COUNT 1 STREAMS a b 0 0",
        "SORT k BY STORE STORE d",
        "EVAL s 2 a b c",
        "MEMORY USAGE k",
    ],
)
def test_keys_and_what_is_done_to_them_are_found_alike(both, request_):
    both(f"COMMAND GETKEYSANDFLAGS {request_}")


def test_a_request_without_keys_is_refused_alike(both):
    for request in ("PING a", "NOTHING a", "GET a b", "ZUNION 9 a"):
        both.fails(f"COMMAND GETKEYS {request}")
    both("COMMAND GETKEYS EVAL s 0")


def test_one_command_is_described_exactly_alike(both):
    # RESP3 has no subcommands as an empty set in Redis, and as an empty array in Valkey.
    both.through(lambda entries: [entry and entry[:9] for entry in entries], "COMMAND INFO get nothing acl|x")
    both.sorted("COMMAND LIST FILTERBY PATTERN slowlog|*")
