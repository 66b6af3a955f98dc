"""The sentinels that a primary hears, and which should store its in-sync set. Redis has no counterpart."""

from typing import Final

from slotwise_kit.failover.insync import InSyncSet, Report

# Sentinels report every second.
VOTER_SILENCE_MS: Final = 5000
MAX_REPORTS: Final = 256
FEWEST_VOTERS_TO_SPARE_ONE: Final = 3


class Electorate:
    """A state machine with no clock or socket. Any one voter may be added or removed without harm to
    safety, so what is decided here is only whether the set can still change after the next fault.
    """

    def __init__(self) -> None:
        self.reports: dict[str, Report] = {}  # By voter ID.
        self._heard_ms: dict[str, int] = {}
        self._announced: list[str] = []  # The newcomers at the last roll call.

    def remember(self, now_ms: int, report: Report) -> None:
        voter = report.register.voter
        known = self.reports.get(voter)
        if known is None or report.register.rank >= known.register.rank:
            self.reports[voter] = report
        self._heard_ms[voter] = now_ms
        if len(self.reports) > MAX_REPORTS:
            oldest = min(self._heard_ms, key=self._heard_ms.__getitem__)
            del self.reports[oldest], self._heard_ms[oldest]

    def heard(self, now_ms: int) -> list[str]:
        return [voter for voter, heard_ms in self._heard_ms.items() if now_ms - heard_ms < VOTER_SILENCE_MS]

    def holders(self, in_sync: InSyncSet) -> list[str]:
        return [voter for voter, report in self.reports.items() if report.register.stored == in_sync]

    @property
    def founders_needed(self) -> int:
        return max(max(report.quorum, report.sentinels // 2 + 1) for report in self.reports.values())

    def everyone(self, now_ms: int, in_sync: InSyncSet) -> int:
        """How many sentinels there are. One that was just reset knows no other, so its quorum is used too."""
        return max(
            max(report.sentinels, report.quorum, min(len(in_sync.voters), 2 * report.quorum - 1))
            for report in map(self.reports.__getitem__, self.heard(now_ms))
        )

    def next_voters(self, now_ms: int, current: InSyncSet) -> tuple[str, ...] | None:
        """The voters of the next version, or None if there is no need for one.

        They change one at a time, so that successive majorities overlap. The same voters again make a
        roll call: whoever stores that version is still there, now that the newcomers are.
        """
        heard = self.heard(now_ms)
        present = [voter for voter in self.holders(current) if voter in heard]
        newcomers = [voter for voter in present if voter not in current.voters]
        gone = [voter for voter in current.voters if voter not in heard]
        if not newcomers:
            has_too_many = len(current.voters) > self.everyone(now_ms, current)
            return _without(current, gone) if has_too_many and current.is_majority(heard) else None
        if len(current.voters) < FEWEST_VOTERS_TO_SPARE_ONE:
            return (*current.voters, newcomers[0])
        if not any(voter in self._announced for voter in newcomers):
            self._announced = newcomers
            return current.voters
        absent = [voter for voter in current.voters if voter not in present]
        if not absent:
            return (*current.voters, newcomers[0])
        # A newcomer is most often a voter that lost its state. Were it added before its former self is
        # removed, three such losses would leave a majority of voters that no longer exist.
        return _without(current, absent if len(present) >= self.everyone(now_ms, current) else gone)


def _without(in_sync: InSyncSet, candidates: list[str]) -> tuple[str, ...] | None:
    return tuple(voter for voter in in_sync.voters if voter != candidates[0]) if candidates else None
