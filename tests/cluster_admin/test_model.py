from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cluster_admin.errors import AdminError
from cluster_admin.model.address import parse_address
from cluster_admin.model.health import problems, risks
from cluster_admin.model.node_table import own_entry, parse_node_table
from cluster_admin.model.slots import format_slots, parse_slots
from slotwise_kit.addresses import Address
from tests.support.topologies import joined, member, sentinel, three_shards


@pytest.mark.parametrize("address", [Address("db.example", 1), Address("::1", 65535)])
def test_an_address_reads_back_as_written(address):
    assert parse_address(str(address)) == address


@pytest.mark.parametrize("text", ["", "host", ":1", "h:", "h:0", "h:65536", "h:-1", "h:²", "h:1_0"])
def test_a_bad_address_is_named(text):
    with pytest.raises(AdminError, match="is not HOST:PORT"):
        parse_address(text)


@given(st.frozensets(st.integers(0, 16383)))
def test_slots_read_back_as_written(slots):
    assert parse_slots(format_slots(slots, shown=16384)) == slots


@pytest.mark.parametrize("text", ["16384", "5-4", "-1", "a", "1-2-3"])
def test_bad_slots_are_named(text):
    with pytest.raises(AdminError, match="not a slot"):
        parse_slots(text)


def test_a_node_table_gives_names_marks_and_roles():
    table = parse_node_table(
        "a ::1:7001@17001,alpha,shard-id=x myself,master - 0 0 4 connected 0-2 9 [2->-b] [7-<-b]\n"
        "b :0@0 slave,fail,noaddr a 5 0 4 disconnected\n"
        "c 127.0.0.1:7003@17003 handshake - 0 0 0 connected\n"
    )
    own = own_entry(table)
    assert (own.address, own.hostname, own.bus_port, own.slots) == (
        ("::1", 7001),
        "alpha",
        17001,
        {0, 1, 2, 9},
    )
    assert (own.migrating, own.importing) == ({2: "b"}, {7: "b"})
    assert (table["b"].primary_id, table["b"].is_linked) == ("a", False)
    assert "c" not in table


def test_a_node_is_found_by_address_or_a_unique_start_of_its_id():
    topology = joined(member(10), member(11), member(20))
    assert topology.find("h:11").id == "id-11"
    assert topology.find("id-2").id == "id-20"
    with pytest.raises(AdminError, match="could be any of"):
        topology.find("id-1")


def test_each_fault_is_put_into_words():
    topology = joined(
        member(1, "0-9", migrating={3: "id-2"}), member(2, "20-16383"), member(3, of=1, down=True)
    )
    assert problems(topology, [sentinel(1, shard_1=1)], {"id-2": {5: 2}}) == [
        "h:3 is down: no answer",
        "no node owns slots 10-19",
        "h:1 is still migrating slot 3",
        "h:2 holds 2 stray keys of slot 5",
        "sentinel s:1 does not watch h:2",
    ]


def test_a_missing_replica_is_a_risk_but_no_problem():
    topology = three_shards(member(4, of=1), member(5, of=2, host="other"))
    assert problems(topology) == []
    assert list(risks(topology.shards)) == ["h:1 has no replica on another host", "h:3 has no replica"]


def test_in_sync_mode_the_reason_why_a_shard_cannot_serve_is_given():
    topology = joined(
        member(1, "0-9", info={"insync_state": "claiming", "insync_sentinels": "1"}),
        member(2, "10-19", info={"insync_state": "excluded"}),
        member(3, "20-16383", info={"insync_state": "leading", "insync_copies": "c3,c4"}),
        member(4, of=3, info={"insync_copy_id": "c4"}),
        member(5, of=3, info={"insync_copy_id": "c5"}),
    )
    assert problems(topology) == [
        "h:1 serves no data until a majority of its sentinels confirm it; it hears 1",
        "h:2 serves no data: it is not in the in-sync set, so it may lack acknowledged writes",
        "h:5 is not yet in the in-sync set of h:3",
    ]


def test_in_sync_mode_missing_voters_are_reported():
    def seen(topology, **state):
        view = sentinel(1, shard_1=1)
        return problems(topology, [replace(view, watches=(replace(view.watches[0], **state),))])

    assert seen(joined(member(1, "0-16383")), is_not_voter=True) == [
        "sentinel s:1 does not yet store the in-sync set of h:1"
    ]
    assert "shard-1 stays down until most of the sentinels that store its in-sync set answer" in seen(
        joined(member(1, "0-16383", down=True), member(2, of=1)), lacks_voters=True
    )
