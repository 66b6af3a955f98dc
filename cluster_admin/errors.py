"""The failures that `cluster-admin` reports as a message, not a traceback."""


class AdminError(Exception):
    """An operation cannot go on. The text is written for the operator."""


class UnreachableError(AdminError):
    """A server could not be reached or used. That may pass, so waits go on after it."""


class RefusedError(AdminError):
    """A server answered with an error, which is kept in `reply`."""

    def __init__(self, message: str, reply: str) -> None:
        super().__init__(message)
        self.reply = reply
