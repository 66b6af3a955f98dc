"""For tests: a node stops itself at a step of a move, which is over too soon to be hit from outside."""

import os
import signal
from typing import Final

import trio

from node.cluster.moves.ledger import Step
from node.cluster.moves.move import State
from node.core.node import Node
from slotwise_kit.process.log import log
from slotwise_kit.resp.replies import CommandError

_ENDS: Final = (State.SUCCESS, State.FAILED, State.CANCELLED)
_POINTS: Final = [*(state.value for state in State if state not in _ENDS), *(step.value for step in Step)]
_SENDING_S: Final = 0.02


class Stops:
    def __init__(self, node: Node) -> None:
        self._node = node
        self.point = ""  # It is forgotten once it has been reached.
        self._sends_first = False
        self.is_pending = False  # Moves take no step meanwhile.

    def arm(self, point: str, sends_first: bool) -> None:
        """With `sends_first`, what the step wrote reaches the AOF and the peers. Raises CommandError."""
        if point != "none" and point not in _POINTS:
            raise CommandError(f"ERR The step must be none, or one of: {', '.join(_POINTS)}")
        self.point, self._sends_first = "" if point == "none" else point, sends_first

    def reach(self, point: State | Step) -> None:
        if point.value != self.point:
            return
        self.point = ""
        log.warning("Stopping at '%s', as DEBUG SLOTMIGRATION asked.", point.value)
        if self._sends_first:
            self.is_pending = True
            self._node.spawn(self._stop_once_sent)
        else:
            os.kill(os.getpid(), signal.SIGSTOP)

    async def _stop_once_sent(self) -> None:
        await trio.sleep(_SENDING_S)
        self._node.reactor.flush()
        os.kill(os.getpid(), signal.SIGSTOP)
        self.is_pending = False
