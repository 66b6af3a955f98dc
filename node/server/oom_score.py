"""`oom-score-adj`: the node's standing with Linux's out-of-memory killer."""

import os
from contextlib import suppress
from typing import Final

from node.core.node import Node
from slotwise_kit.config.syntax import ConfigError
from slotwise_kit.process.log import log

_OOM_SCORE_FILE: Final = "/proc/self/oom_score_adj"
_MAX_OOM_SCORE: Final = 1000
_PRIMARY, _REPLICA, _CHILD = range(3)  # Indexes of `oom-score-adj-values`.


class OomScore:
    """Tells Linux whom to kill first when memory runs out: a saving child, then a replica, then a primary."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._inherited = 0
        with suppress(OSError), open(_OOM_SCORE_FILE) as file:
            self._inherited = int(file.read())
        self._written = self._inherited
        node.config.watch("oom-score-adj", self._apply)
        node.config.watch("oom-score-adj-values", self._apply)
        node.hooks.on_tick.append(self._follow_role)
        os.register_at_fork(after_in_child=lambda: self._try_to_set(_CHILD))

    def _apply(self) -> None:
        if not self._try_to_set(_REPLICA if self._node.state.is_replica else _PRIMARY):
            raise ConfigError("Failed to set current oom_score_adj. Check server logs.")

    def _follow_role(self) -> None:
        with suppress(ConfigError):
            self._apply()

    def _try_to_set(self, role: int) -> bool:
        config = self._node.config
        score = 0 if config.oom_score_adj == "absolute" else self._inherited
        score += 0 if config.oom_score_adj == "no" else config.oom_score_adj_values[role]
        score = max(-_MAX_OOM_SCORE, min(score, _MAX_OOM_SCORE))
        if score == self._written:
            return True
        self._written = score  # Even after a failure, which is then logged once and not at every tick.
        try:
            with open(_OOM_SCORE_FILE, "w") as file:
                file.write(f"{score}\n")
        except OSError as error:
            log.warning("Unable to write oom_score_adj: %s", error.strerror)
            return False
        return True
