"""What the sentinels say they watch."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from cluster_admin.model.topology import Shard
from slotwise_kit.addresses import Address


@dataclass(frozen=True)
class Watch:
    """One monitored primary on one sentinel."""

    name: str
    address: Address
    quorum: int
    down_after_ms: int
    replicas: int = 0
    other_sentinels: int = 0
    dead_in_sync_copies: str | None = None
    """In sync mode, the addresses of the copies that may be promoted, if none of them is alive."""
    is_not_voter: bool = False
    """In sync mode, whether this sentinel does not yet count among those that store the set."""
    lacks_voters: bool = False
    """In sync mode, whether the primary is down and too few of those answer to replace it."""
    wrong_nodes: tuple[str, ...] = ()
    """The members' addresses at which some other node answers."""
    stale_replicas: tuple[str, ...] = ()
    """While the primary is down, the replicas that have not synced with it, if there are no others."""
    is_in_sync_mode: bool = False
    in_sync_copies: frozenset[str] = frozenset()
    """The copy IDs of the set's members."""
    in_sync_rank: tuple[int, int] = (0, 0)
    """The set's epoch and version."""


@dataclass(frozen=True)
class SentinelView:
    address: Address
    watches: tuple[Watch, ...] = ()
    error: str | None = None

    def watches_of(self, shard: Shard) -> list[Watch]:
        """The watches on any node of the shard, since a sentinel may not have seen the last failover yet.

        Those on the primary come first.
        """
        return [
            watch for member in shard.members for watch in self.watches if watch.address in member.aliases
        ]

    def without(self, shard: Shard) -> "SentinelView":
        dropped = self.watches_of(shard)
        return replace(self, watches=tuple(watch for watch in self.watches if watch not in dropped))


def shard_name(shard: Shard, sentinels: Sequence[SentinelView]) -> str | None:
    """The name that the sentinels know the shard by."""
    return next((watch.name for view in sentinels for watch in view.watches_of(shard)), None)
