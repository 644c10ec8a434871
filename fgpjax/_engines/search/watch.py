"""Watch over an untraced search: show its progress, and stop it at its time limit or on Ctrl-C.

The search runs in short rounds, and comes back here between them. Where the rounds end changes nothing in it.
"""

import contextlib
import contextvars
import math
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Self, TypeVar

from ..._base.interrupts import is_asked_to_stop
from ..._base.messages import QUIET_SECONDS, progress_bar
from ..._jax.dispatch import Engine, Runner
from ..settings import AugmentedLagrangian

if TYPE_CHECKING:
    from tqdm import tqdm

T = TypeVar("T")

_ROUND_SECONDS = 0.1
_MOST_GROWTH = 8  # of a round's turns, from one to the next

current_watch: contextvars.ContextVar["Watch | None"] = contextvars.ContextVar("watch", default=None)


class Watch(contextlib.ExitStack):
    """One solve's clock, for the searches within its block. It counts their rounds, and not the compiling of them."""

    def __init__(self, settings: AugmentedLagrangian) -> None:
        super().__init__()
        self.settings = settings
        self.seconds = 0.0
        self.bar: tqdm | None = None

    def __enter__(self) -> Self:
        self.callback(current_watch.reset, current_watch.set(self))
        return self

    @property
    def left(self) -> float:
        return 0.0 if is_asked_to_stop() else (self.settings.time_limit or math.inf) - self.seconds

    def run(self, search: Engine[T], report: Callable[[T], tuple[int, float]]) -> T:
        """`report` gives the nodes so far, and the gap."""
        runner = Runner(search)
        state = search.init()
        turns = 0  # of a compiled round, and so 0 until the loop is compiled
        while search.is_running(state) and self.left > 0:
            if runner.is_compiled and not turns:
                state = runner.advance(state, 0)  # which compiles
                turns = 1
            began = time.perf_counter()
            state = runner.advance(state, turns)
            seconds = time.perf_counter() - began
            self.seconds += seconds
            if turns:
                turns = max(1, int(turns * min(min(_ROUND_SECONDS, self.left) / seconds, _MOST_GROWTH)))
            if self.seconds >= QUIET_SECONDS:
                self._show(*report(state))
        return state

    def _show(self, nodes: int, gap: float) -> None:
        if self.bar is None:
            self.bar = self.enter_context(progress_bar(self.settings.max_nodes, "nodes", show=None))
        self.bar.set_postfix_str(f"gap {gap:.3g}" if math.isfinite(gap) else "no plan yet", refresh=False)
        self.bar.update(nodes - self.bar.n)
