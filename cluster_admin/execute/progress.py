"""How long work reports on itself."""


class Progress:
    """Ignores every report. The command line has a subclass that draws."""

    def begin(self, text: str) -> None:
        """A new piece of work starts, and the last one has ended."""

    def advance(self, done: int, total: int | None) -> None:
        """The current piece has come this far."""

    def warn(self, text: str) -> None:
        """Something could not be done, and the work goes on without it."""
