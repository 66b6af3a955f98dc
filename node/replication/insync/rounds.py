"""How a primary proves that it was still primary when it ran a read. Redis has no counterpart."""


class Rounds:
    """A state machine with no clock or socket. Offsets are in the primary's replication stream.

    Only a member can succeed the primary, and one that acknowledges bytes sent after a command began had
    not done so by then. Any bytes will do: a write's, or else those of a probe that is sent for the purpose.
    """

    def __init__(self, offset: int) -> None:
        self._sent_offset = offset
        self._wanted_offset = offset

    def join(self, offset: int) -> int:
        """What the members must acknowledge for the commands just run, when the stream ends at `offset`.

        A round in flight will not do. Its answer may be on its way from a member that has since taken over.
        """
        self._wanted_offset = self._sent_offset + 1
        return max(offset, self._wanted_offset)

    def note_sent(self, offset: int) -> None:
        self._sent_offset = offset

    def lacks_probe(self, offset: int) -> bool:
        return self._wanted_offset > offset

    def is_probe_due(self, offset: int, released_offset: int) -> bool:
        """All the turns that end while one round is in flight share the next."""
        return self.lacks_probe(offset) and released_offset >= offset
