"""The time that an attempt by HiGHS has left, and its progress bar."""

import contextlib
import math
import threading
import time
from typing import TYPE_CHECKING

from ..._base.interrupts import is_asked_to_stop
from ..._base.messages import QUIET_SECONDS, progress_bar

if TYPE_CHECKING:
    from tqdm import tqdm


class Clock(contextlib.ExitStack):
    """It also counts the work. A sweep's workers show no bar, as the sweep has its own."""

    def __init__(self, limit: float | None, spent: float, levels: int) -> None:
        super().__init__()
        self.began = time.perf_counter()
        self.allowed = float(limit or math.inf) - spent
        self.levels = levels
        self.level = 0
        self.steps = 0
        self.nodes = 0
        self.may_show = threading.current_thread() is threading.main_thread()
        self.bar: tqdm | None = None

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.began

    @property
    def left(self) -> float:
        return 0.0 if is_asked_to_stop() else max(0.0, self.allowed - self.seconds)

    def abandon(self) -> None:
        """Nobody waits for the result any more."""
        self.allowed = 0.0
        self.may_show = False

    def show(self, standing: str) -> None:
        if self.seconds < QUIET_SECONDS or not self.may_show:
            return
        if self.bar is None:
            self.bar = self.enter_context(progress_bar(self.levels, "levels", show=None))
            self.bar.miniters = 0  # so that it is redrawn within a level
        self.bar.set_postfix_str(standing, refresh=False)
        self.bar.update(self.level - self.bar.n)
