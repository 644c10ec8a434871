"""Watch over an untraced search: show its progress, and stop it at its time limit or on Ctrl-C.

The search runs in short rounds, and comes back here between them. Where the rounds end changes nothing in it.
"""

import contextlib
import math
import threading
import time
from typing import TYPE_CHECKING

import numpy as np

from .._base.interrupts import catching_interrupt
from .._base.progress import QUIET_SECONDS, progress_bar
from .._jax.stepping import STOP
from .._solver.settings import AugmentedLagrangian

if TYPE_CHECKING:
    from tqdm import tqdm

_ROUND_SECONDS = 0.1
_MOST_GROWTH = 8  # of a round's turns, from one to the next


class Watch(contextlib.ExitStack):
    """One solve's clock, which counts the rounds alone, and so no compilation.

    With `outlives_interrupt`, a first Ctrl-C only stops the search. Otherwise it raises, as anywhere else.
    """

    def __init__(self, settings: AugmentedLagrangian, *, outlives_interrupt: bool) -> None:
        super().__init__()
        self.settings = settings
        self.outlives_interrupt = outlives_interrupt
        self.interrupt = threading.Event()
        self.seconds = 0.0
        self.turns = 0
        self.began = 0.0
        self.bar: tqdm | None = None

    @property
    def is_interrupted(self) -> bool:
        return self.interrupt.is_set()

    @property
    def is_over(self) -> bool:
        return self.is_interrupted or self.seconds >= (self.settings.time_limit or math.inf)

    def __call__(self, is_new: bool, report: np.ndarray) -> int:
        """The turns of the next round. A search's first has none, since it also compiles the loop."""
        if is_new:
            self.turns = 0
        elif self.turns == 0:
            self.turns = 1
            if self.outlives_interrupt and not self.is_interrupted:
                self.enter_context(catching_interrupt(self.interrupt))
        else:
            self._end_round(time.perf_counter() - self.began)
            self._show(*report)
        self.began = time.perf_counter()
        return STOP if self.is_over else self.turns

    def _end_round(self, seconds: float) -> None:
        self.seconds += seconds
        wanted = min(_ROUND_SECONDS, (self.settings.time_limit or math.inf) - self.seconds)
        self.turns = max(1, int(self.turns * min(wanted / seconds, _MOST_GROWTH)))

    def _show(self, nodes: float, gap: float) -> None:
        if self.seconds < QUIET_SECONDS:
            return
        if self.bar is None:
            self.bar = self.enter_context(progress_bar(self.settings.max_nodes, "nodes", show=None, delay=0))
        self.bar.set_postfix_str(f"gap {gap:.3g}" if math.isfinite(gap) else "no plan yet", refresh=False)
        self.bar.update(int(nodes) - self.bar.n)
