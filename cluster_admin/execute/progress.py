"""How long work reports on itself."""


class Progress:
    """Ignores every report. The command line has a subclass that draws."""

    def begin(self, text: str) -> None:
        """A new piece of work starts, and the last one has ended."""

    def advance(self, done: int, total: int | None, detail: str = "") -> None:
        """The current piece has come this far."""

    def moved(self, summary: str, record: dict[str, object]) -> None:
        """Slots have changed hands. The summary is for people, and the record for programs."""

    def warn(self, text: str) -> None:
        """Something could not be done, and the work goes on without it."""
