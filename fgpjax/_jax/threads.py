"""Keep LAPACK to one thread while a solve runs.

On a CPU, JAX factorises through SciPy's OpenBLAS, whose threads spin as they wait for each other. When another
program holds one of their cores, each of a solve's hundreds of small factorisations waits a whole time slice.
The number of threads belongs to the process, so it is lowered for as long as any solve runs, and then put back.
"""

import contextlib
import functools
import importlib
import threading
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import threadpoolctl

from .tracing import is_staging, is_traced

T = TypeVar("T")


class _Limit:
    """One limit, shared by the solves that are under way."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders = 0
        self.undo = contextlib.ExitStack()

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        with self.lock:
            if not self.holders:
                self.undo.enter_context(_libraries().limit(limits=1, user_api="blas"))
            self.holders += 1
        try:
            yield
        finally:
            with self.lock:
                self.holders -= 1
                if not self.holders:
                    self.undo.close()


_limit = _Limit()


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    with contextlib.suppress(ImportError):
        importlib.import_module("scipy.linalg.cython_lapack")  # JAX would load it only on its first use
    return threadpoolctl.ThreadpoolController()


def on_one_thread(function: Callable[..., T], *arguments: object) -> T:
    """Call a JAX function. If that runs it on a CPU, wait for it, with LAPACK on one thread."""
    if is_traced(arguments) or is_staging() or jax.default_backend() != "cpu":
        return function(*arguments)
    with _limit.held():
        return jax.block_until_ready(function(*arguments))
