import re

import pytest

from node.cluster.protocol import nodes_conf, slot_sets
from node.cluster.protocol.messages import Address

A, B, C, SHARD = "a" * 40, "b" * 40, "c" * 40, "5" * 40

# Later releases must go on reading this text.
OURS = f"""\
{A} 10.0.0.1:7001@17001,node-1 myself,master - 0 0 3 connected 0-99 101 [5->-{B}] [200-<-{B}]
{C} ::1:7003@17003 slave,nofailover {B} 0 0 2 disconnected
{B} 10.0.0.2:7002@17002 master,fail - 0 0 2 disconnected 100 102-16383
vars currentEpoch 7 lastVoteEpoch 6
vars shard-id:{A} {SHARD} term:{A} 3 nodename:{A} first published:{A} 127.0.0.1:7001
vars shard-id:{C} {B}
vars shard-id:{B} {B}
"""


def test_a_file_is_written_back_as_it_was_read():
    topology = nodes_conf.load(OURS)
    assert nodes_conf.dump(topology) == OURS
    assert topology.assigned == slot_sets.ALL_SLOTS
    assert topology.members[C].primary is topology.migrating[5] is topology.members[B]
    assert (topology.myself.published, topology.last_vote_epoch) == ("127.0.0.1:7001", 6)


def test_a_replica_keeps_the_open_slots_of_its_primary():
    as_replica = re.sub(r" \[.*\]", "", OURS.replace("myself,", "")).replace("slave,", "myself,slave,")
    mflags = f"vars migrating:100 {A}\nvars importing:7 {A}\n"
    topology = nodes_conf.load(as_replica + mflags)
    assert topology.migrating[100] is topology.importing[7] is topology.members[A]
    assert nodes_conf.dump(topology).endswith(mflags)


def test_redis_7_2_address_fields_are_read():
    line = f"{A} 10.0.0.1:7001@17001,,tls-port=7101,shard-id={SHARD} myself,master - 0 0 4 connected\n"
    topology = nodes_conf.load(line)
    assert topology.myself.address == Address("10.0.0.1", 7001, 17001, 7101)
    assert (topology.myself.shard_id, topology.myself.hostname, topology.current_epoch) == (SHARD, "", 4)


def test_a_file_from_before_bus_ports_were_stored_is_read():
    assert nodes_conf.load(f"{A} :7001 myself,master - 0 0 0 connected\n\n").myself.address.bus_port == 17001


@pytest.mark.parametrize(
    ("good", "bad", "complaint"),
    [
        ("0-99", "0-16384", "line 1: '16384' is not a number"),
        ("0-99", "99-0", "runs backwards"),
        ("master,fail", "chief", "line 3: unknown flag"),
        ("myself,", "", "exactly one node"),
        ("lastVoteEpoch 6", "lastVoteEpoch", "line 4: a variable has no value"),
        ("10.0.0.2:7002@17002", "nowhere", "not an address"),
        (" 0 0 2 disconnected\n", "\n", "line 2: expected at least 8 fields"),
    ],
)
def test_damage_is_named(good, bad, complaint):
    with pytest.raises(nodes_conf.CorruptConfigError, match=complaint):
        nodes_conf.load(OURS.replace(good, bad))
