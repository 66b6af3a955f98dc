"""A plain group whose addresses change, double and pass to strangers, and the checks on its data."""

import itertools
from functools import partial

from sentinel.core.group import Mode
from slotwise_kit.addresses import Address
from tests.simulation.cluster_node import PORT
from tests.simulation.sentinel_copies import Copy, Data, Folder
from tests.simulation.sentinel_world import NODE_TICK_MS, SentinelWorld

STRANGER = "x"


class RoamingWorld(SentinelWorld):
    """One group, `main`, of `n0` (the first primary), `n1` and so on. `x` belongs to some other group."""

    def __init__(self, sentinels=3, quorum=2, replicas=2, seed=1, tick_ms=100, spellings=1, **folder):
        """With several `spellings`, the sentinels are not all given the same address for the primary."""
        super().__init__(seed)
        self.members = [f"n{index}" for index in range(replicas + 1)]
        self._spare_ips = (f"10.0.1.{number}" for number in itertools.count(1))
        self.assign_ips({name: f"10.0.0.{index + 1}" for index, name in enumerate(self.members)})
        self.former_ips = {}  # By address: the member that last had it.
        self.terms = set()  # Promotions that a majority knew of, whose writes nothing may erase unasked.
        self.is_forced = False
        self.folders = {name: Folder(self.ips["n0"], **folder) for name in self.members}
        self.folders["n0"] = Folder(data=Data("ours"), **folder)
        self.folders[STRANGER] = Folder(data=Data("theirs"))
        for name in self.folders:
            self.network.add(name, partial(Copy, self, name), NODE_TICK_MS)
        self.add_sentinels({"main": "n0"}, sentinels, quorum, tick_ms=tick_ms)
        for name in list(self.saved)[1:spellings]:
            ip, usual = self.add_address("n0"), self.ips["n0"]
            self.saved[name] = [
                tuple(ip if word == usual else word for word in line) for line in self.saved[name]
            ]
            self.network.restart(name)
        self._primaries_by_epoch = {}

    # Addresses

    def add_address(self, name):
        ip = next(self._spare_ips)
        self.names_by_ip[ip] = name
        return ip

    def announce_another_address(self, name):
        self.ips[name] = self.add_address(name)

    def move(self, name):
        """Restart a member on a new address, and return the one that it leaves."""
        old = self.ips[name]
        for ip in [ip for ip, holder in self.names_by_ip.items() if holder == name]:
            self.former_ips[ip] = self.names_by_ip.pop(ip)
        self.announce_another_address(name)
        self.network.restart(name)
        return old

    def swap(self, one, other):
        self.assign_ips({one: self.ips[other], other: self.ips[one]})
        self.network.restart(one)
        self.network.restart(other)

    def displace(self, name):
        """The member dies, and the stranger comes up on its address."""
        self.names_by_ip[self.move(name)] = STRANGER
        self.network.crash(name)
        self.network.restart(STRANGER)

    def give_addresses_back(self):
        self.names_by_ip |= self.former_ips
        self.network.restart(STRANGER)

    def call_operator(self):
        """Choose which data stands, if a wipe has made other data, or no known address leads to a member."""
        families = {self.folders[name].data.family for name in self.members} - {""}
        known = [
            {self.names_by_ip.get(node.address.host) for node in group.nodes} for group in self.groups("main")
        ]
        if families == {"ours"} and all(names >= set(self.members) for names in known):
            return
        self.is_forced, self.leaders_are_unique = True, False
        chosen = self[min(self.named_primaries("main") & set(self.members), default="n0")]
        for group in self.groups("main"):
            group.move(group.primary, Address(self.ips[chosen.name], PORT))
            group.forget_members()
        chosen.promote()
        for node in self.running_nodes():
            if node is not chosen:
                node.follow(self.ips[chosen.name], "operator")
                node.consent = "operator"

    # What is so

    def running_nodes(self):
        return [node for name in self.members if (node := self[name])]

    def primaries(self):
        return [node.name for node in self.running_nodes() if node.follows is None]

    def named_primaries(self, name):
        ips = (group.primary.address.host for group in self.groups(name))
        return {self.names_by_ip.get(ip) or self.former_ips[ip] for ip in ips}

    def all_agree(self):
        primaries = self.primaries()
        if len(primaries) != 1:
            return False
        primary = self[primaries[0]]
        replicas = [node for node in self.running_nodes() if node is not primary]
        return all(node.source is primary for node in replicas) and all(
            self._knows(group, primary, replicas) for group in self.groups("main")
        )

    def _knows(self, group, primary, replicas):
        """Whether a sentinel lists each node once, at an address where it answers."""
        listed = [node.report.run_id for node in group.replicas if node.is_identified]
        node_ids = [node.identity.node_id for node in group.nodes if node.identity.node_id]
        return (
            group.failover is None
            and group.primary.is_reachable
            and self.names_by_ip.get(group.primary.address.host) == primary.name
            and sorted(listed) == sorted(node.run_id for node in replicas)
            and len(node_ids) == len(set(node_ids))
        )

    # Invariants

    def request_failover(self, sentinel, name, mode):
        is_accepted = super().request_failover(sentinel, name, mode)
        # Without a majority, a failover may be made in ignorance of another.
        self.is_forced |= is_accepted and mode is not Mode.COORDINATED
        return is_accepted

    def note_write(self, node):
        term = node.folder.term
        if term and term not in self.terms:
            groups = self.groups("main")
            naming = [
                group
                for group in groups
                if group.lineage.current[:1] == [term[:16]]
                and all(other.voted_epoch <= group.config_epoch for other in groups)
            ]
            if len(groups) == len(self.saved) and len(naming) > len(groups) // 2:
                self.terms.add(term)

    def check_order(self, node, words):
        assert node.name != STRANGER, f"a stranger was sent {words}"
        if words[0] == "SLAVEOF" and words[1] != "NO":
            # An order that was on its way while addresses changed restarts no node, so it finds none.
            assert self.names_by_ip.get(words[1]) != node.name, f"{node.name} was told to follow itself"

    def check_overwrite(self, node, source):
        old, new = node.folder.data, source.folder.data
        assert source.name != STRANGER or old.family != "ours", f"{node.name} copied a stranger"
        if self.is_forced or old.family != "ours":
            return
        has_reverted = (
            source.has_reverted and source.run_id != node.last_run_id and node.last_source == source.name
        )
        is_behind = (
            has_reverted and not node.consent and source.offset < node.offset and source.follows is None
        )
        assert not is_behind, f"{node.name} was overwritten from an older dump"
        assert new.family == "ours", f"{node.name} was overwritten by an unrelated history"
        assert not (old.terms & self.terms) - new.terms, f"{node.name} was overwritten by an older history"

    def check(self, name):
        super().check(name)
        if name in self.saved and self.leaders_are_unique:
            group = self[name].machine.groups["main"]
            if (
                group.primary.is_identified
                and not group.is_primary_unverified
                and group.primary.report.origin.knows_its_past
            ):
                found = group.primary.identity.home.folder
                named = self._primaries_by_epoch.setdefault(group.config_epoch, found)
                assert named == found, f"two primaries in config epoch {group.config_epoch}"
