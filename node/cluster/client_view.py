"""CLUSTER NODES, SLOTS and SHARDS, in one client's addresses. Redis: `clusterReplyShards` in cluster.c."""

from node.cluster import addresses
from node.cluster.protocol import slot_sets
from node.cluster.protocol.context import Context
from node.cluster.protocol.messages import FAIL, HANDSHAKE, HOLDS_DATA
from node.cluster.protocol.nodes_conf import node_line
from node.cluster.protocol.topology import Member
from node.core.client import Client
from slotwise_kit.resp.replies import Encoded, Reply, encode, fields


class ClientView:
    def __init__(self, context: Context, client: Client) -> None:
        self._context = context
        self._topology = context.topology
        self._client = client

    def nodes(self) -> str:
        return "".join(self._line(member) + "\n" for member in self._topology.members.values())

    def replicas(self, primary: Member) -> Reply:
        return [self._line(replica) for replica in self._topology.replicas_of(primary)]

    def slots(self) -> Reply:
        rows: list[tuple[int, int, list[Encoded]]] = []
        for owner in self._topology.owners():
            readable = [each for each in self._topology.replicas_of(owner) if self._health(each) == "online"]
            readable.sort(key=lambda each: each.id)
            # Encoded once, since a fragmented map repeats them thousands of times.
            entries = map(self._slot_server, [owner, *readable])
            servers = [Encoded(encode(entry), encode(entry, resp3=True)) for entry in entries]
            rows += [(first, last, servers) for first, last in slot_sets.ranges(owner.slots)]
        return [[first, last, *servers] for first, last, servers in sorted(rows, key=lambda row: row[0])]

    def shards(self) -> Reply:
        by_shard: dict[str, list[Member]] = {}
        for member in self._topology.members.values():
            if not member.flags & HANDSHAKE:
                by_shard.setdefault(member.shard_id, []).append(member)
        return [self._shard(members) for _, members in sorted(by_shard.items())]

    def inner_address(self, host: str, port: int) -> tuple[str, int]:
        """Turn an address that we gave this client into the one at which we reach that member ourselves."""
        for member in self._topology.peers():
            shown = addresses.address_for(self._client, member)
            hosts = (shown.ip, addresses.endpoint_for(self._client, member))
            if member.address.ip and port == shown.port and host in hosts:
                return member.address.ip, member.address.port
        return host, port

    def _line(self, member: Member) -> str:
        client = self._client
        address, hostname = addresses.address_for(client, member), addresses.hostname_for(client, member)
        return node_line(self._topology, member, address, hostname)

    def _health(self, member: Member) -> str:
        if member is self._topology.myself:
            has_data = self._context.has_shard_data()
        else:
            has_data = member.offset != 0 or member.mflags & HOLDS_DATA != 0
        if member.flags & FAIL:
            return "fail"
        return "loading" if member.is_replica and not has_data else "online"

    def _slot_server(self, member: Member) -> Reply:
        client = self._client
        address, hostname = addresses.address_for(client, member), addresses.hostname_for(client, member)
        preferred = client.config.cluster_preferred_endpoint_type
        alternatives: dict[str, Reply] = {}
        if preferred != "ip" and not addresses.is_published_to(client, member):
            alternatives["ip"] = address.ip
        if preferred != "hostname" and hostname:
            alternatives["hostname"] = hostname
        return [addresses.endpoint_for(client, member), address.port, member.id, fields(alternatives)]

    def _shard(self, members: list[Member]) -> Reply:
        owned = sum(member.slots for member in members)
        # Clients take the first primary that they find, so a replaced one must come after its successor.
        members.sort(key=lambda member: (not member.slots, member.id))
        return fields(
            {
                "slots": [end for run in slot_sets.ranges(owned) for end in run],
                "nodes": [self._shard_node(member) for member in members],
            }
        )

    def _shard_node(self, member: Member) -> Reply:
        client = self._client
        plain_port, tls_port = addresses.plain_and_tls_ports(client, member)
        is_myself = member is self._topology.myself
        described: dict[str, Reply] = {
            "id": member.id,
            "port": plain_port or None,
            "tls-port": tls_port or None,
            "ip": addresses.address_for(client, member).ip,
            "endpoint": addresses.endpoint_for(client, member) or "",
            "hostname": addresses.hostname_for(client, member) or None,
            "role": "replica" if member.is_replica else "master",
            "replication-offset": self._context.shard_offset() if is_myself else member.offset,
            "health": self._health(member),
        }
        return fields({name: value for name, value in described.items() if value is not None})
