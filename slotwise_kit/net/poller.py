"""Which sockets are ready. Linux has epoll called directly, since this runs for every batch."""

import select
import selectors
import sys
from typing import Final

READABLE: Final = 1
WRITABLE: Final = 4


class Poller:
    """Level-triggered. Any event but WRITABLE alone means that a read will not block."""

    def __init__(self) -> None:
        if sys.platform == "linux":
            self._epoll = select.epoll()
        else:
            self._selector = selectors.KqueueSelector()

    def fileno(self) -> int:
        if sys.platform == "linux":
            return self._epoll.fileno()
        else:
            return self._selector.fileno()

    def add(self, fd: int) -> None:
        if sys.platform == "linux":
            self._epoll.register(fd, READABLE)
        else:
            self._selector.register(fd, selectors.EVENT_READ)

    def watch_writes(self, fd: int, wanted: bool) -> None:
        if sys.platform == "linux":
            self._epoll.modify(fd, READABLE | WRITABLE if wanted else READABLE)
        else:
            self._selector.modify(fd, selectors.EVENT_READ | (selectors.EVENT_WRITE if wanted else 0))

    def remove(self, fd: int) -> None:
        if sys.platform == "linux":
            self._epoll.unregister(fd)
        else:
            self._selector.unregister(fd)

    def poll(self, timeout_s: float) -> list[tuple[int, int]]:
        if sys.platform == "linux":
            return self._epoll.poll(timeout_s)
        else:
            return [
                (key.fd, (ready & selectors.EVENT_READ) | (WRITABLE if ready & selectors.EVENT_WRITE else 0))
                for key, ready in self._selector.select(timeout_s)
            ]
