"""A replica copies the primary that it had, and no older or unrelated one."""

import pytest

from node.replication.lineage import Lineage
from slotwise_kit.failover.origin import MAX_HISTORY_IDS
from tests.support.pairs import (
    assert_same_data,
    start_pair,
    start_primary,
    start_replica,
    wait_for_field,
    wait_for_link,
    wait_until_level,
)
from tests.support.waiting import wait_for

AOF = ("--appendonly", "yes")


def write(primary, replica, key):
    primary.call("SET", key, 1)
    wait_until_level(primary, replica)


def test_a_primary_is_copied_after_a_restart_but_a_stranger_at_its_address_only_on_request(servers):
    stranger = start_primary(servers, *AOF)
    stranger.call("SET theirs 1")
    stranger.stop()
    primary, replica = start_pair(servers, *AOF)
    write(primary, replica, "ours")
    primary.kill()
    primary.start()
    assert_same_data(primary, replica)
    primary.kill()
    stranger.port = primary.port
    stranger.start("--port", primary.port)
    wait_for_field(replica, "master_sync_refused", "unrelated-primary")
    assert replica.call("KEYS *") == [b"ours"]
    assert replica.call("REPLICAOF", "127.0.0.1", primary.port) == "OK"
    assert_same_data(stranger, replica)


def test_an_old_dump_is_refused_if_it_lacks_writes_and_not_if_it_lacks_only_pings(servers):
    primary, replica = start_pair(servers, "--repl-ping-replica-period", 1)
    write(primary, replica, "first")
    seen = int(replica.info()["slave_repl_offset"])
    primary.call("SAVE")
    wait_for(lambda: int(replica.info()["slave_repl_offset"]) > seen, "a ping")
    primary.kill()
    primary.start()
    assert_same_data(primary, replica)
    write(primary, replica, "second")
    primary.kill()
    primary.start()
    wait_for_field(replica, "master_sync_refused", "older-primary")
    assert replica.call("DBSIZE") == 2


def test_a_promoted_replica_that_restarts_with_its_old_flags_does_not_copy_the_deposed_primary(servers):
    old = start_primary(servers)
    heir = start_replica(servers, old, *AOF)
    write(old, heir, "old")
    wait_for_field(heir, "aof_rewrite_in_progress", 0)
    heir.call("REPLICAOF NO ONE")
    heir.call("SET new 1")
    heir.stop()
    heir.start()
    wait_for_field(heir, "master_sync_refused", "deposed-primary")
    assert heir.call("DBSIZE") == 2
    heir.call("CONFIG SET replica-refuse-empty-primary no")
    wait_for_link(heir)


@pytest.mark.parametrize(
    ("dump_id", "expected"), [(None, "c,b,a"), ("b", "b,a"), ("brought-here", "brought-here")]
)
def test_a_dump_takes_the_lineage_back_to_where_it_was_saved(dump_id, expected):
    lineage = Lineage(lambda: "new")
    lineage.restore({"history_ids": "c,b,a"}, has_data=True, dump_id=dump_id)
    assert lineage.describe()["history_ids"] == expected


def test_a_long_lineage_keeps_its_first_history():
    lineage = Lineage(lambda: "first")
    for number in range(3 * MAX_HISTORY_IDS):
        lineage.extend(str(number))
    assert (len(lineage.ids), lineage.ids[0], lineage.ids[-1]) == (MAX_HISTORY_IDS, str(number), "first")


def test_a_history_that_began_before_it_was_recorded_never_passes_for_a_whole_one(servers):
    primary, replica = start_pair(servers, *AOF)
    write(primary, replica, "ours")
    assert "history_partial" not in replica.info("replication")
    for node in (replica, primary):
        node.stop()
        (node.folder / "dump.rdb.lineage").unlink()  # As 0.1.0 leaves its folder.
    replica.start()
    assert replica.call("REPLICAOF NO ONE") == "OK"  # It thus saves a history, which is its own invention.
    late = start_replica(servers, replica, *AOF)
    for node in (late, replica):
        node.stop()
    primary.start()
    for node in (replica, late):
        info = node.start().info("replication")
        assert (info["history_partial"], info["history_inherited"]) == ("1", "0")
    wait_for_link(replica)
