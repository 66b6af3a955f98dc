from types import SimpleNamespace

from node.replication.insync.roster import Roster
from slotwise_kit.failover.insync import InSyncSet

DOWN_AFTER_MS = 3000


def test_a_primary_does_not_count_its_own_long_command_against_a_member():
    proposals = []
    in_sync = InSyncSet("ab", 1, 1, "me", {"me": "a:1", "other": "b:1"}, ("x", "y", "z"))
    proposer = SimpleNamespace(
        copy_id="me",
        committed=in_sync,
        possible_members={"me", "other"},
        down_after_ms=DOWN_AFTER_MS,
        is_settled=True,
        propose=proposals.append,
    )
    roster = Roster(proposer, offset=0)
    roster.begin_term(roster.unannounced_term(), offset=0)
    roster.acknowledge(0, "other", "b:1", 0)
    roster.tick(0, offset=0)

    woke_ms = 10 * DOWN_AFTER_MS  # The command's write has only now been sent.
    for now_ms in range(woke_ms, woke_ms + DOWN_AFTER_MS, 1000):
        roster.tick(now_ms, offset=100)
    assert proposals == []
    roster.tick(woke_ms + DOWN_AFTER_MS, offset=100)
    assert proposals == [{"me": "a:1"}]
