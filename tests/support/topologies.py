"""Topologies made by hand, for the tests of the planners."""

from dataclasses import replace

from cluster_admin.model.node_table import Entry
from cluster_admin.model.sentinels import SentinelView, Watch
from cluster_admin.model.slots import parse_slots
from cluster_admin.model.topology import InnerAddress, Member, Topology
from slotwise_kit.addresses import Address


def member(port, slots="", host="h", of=None, keys=0, down=False, info=None, **entry):
    """A node that knows only itself. Its ID is `id-PORT`."""
    address = Address(host, port)
    own = Entry(f"id-{port}", address, primary_id=of and f"id-{of}", slots=parse_slots(slots), **entry)
    info = {"db0": f"keys={keys}", "cluster_state": "ok", "master_link_status": "up" if of else ""} | (
        info or {}
    )
    inner = InnerAddress(host, host, port)
    return Member(address, own, inner, {own.id: own}, info, "no answer" if down else None)


def joined(*members):
    table = {each.id: each.entry for each in members}
    return Topology([replace(each, table=table if each.is_up else {}) for each in members])


def three_shards(*more):
    return joined(member(1, "0-5460"), member(2, "5461-10922"), member(3, "10923-16383"), *more)


def sentinel(port, **ports_by_name):
    watches = [Watch(name.replace("_", "-"), Address("h", at), 2, 1500) for name, at in ports_by_name.items()]
    return SentinelView(Address("s", port), tuple(watches))


def texts(plan):
    return [str(step) for step in plan.steps]
