"""Keep LAPACK to one thread while a solve runs.

On a CPU, NumPy and JAX factorise through OpenBLAS, whose threads spin as they wait for each other. When another
program holds one of their cores, each of a solve's hundreds of small factorisations waits a whole time slice.
The number of threads belongs to the process, so it is lowered while a solve or a sweep runs, and then put back.
"""

import contextlib
import functools
import importlib
import sys
import threading
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import threadpoolctl

from .tracing import is_staging, is_traced

T = TypeVar("T")

_LAPACK = "scipy.linalg.cython_lapack"  # which is JAX's

_lowering = threading.RLock()


@contextlib.contextmanager
def one_lapack_thread(*, for_jax: bool) -> Iterator[None]:
    """Only the thread that lowered the limit can put it back, so any that come meanwhile leave it to that one."""
    if not _lowering.acquire(blocking=False):
        yield
        return
    try:
        with _libraries(for_jax or _LAPACK in sys.modules).limit(limits=1, user_api="blas"):
            yield
    finally:
        _lowering.release()


@functools.cache
def _libraries(for_jax: bool) -> threadpoolctl.ThreadpoolController:
    """JAX would load its LAPACK only on its first use. That takes a fifth of a second, which NumPy can do without."""
    if for_jax:
        with contextlib.suppress(ImportError):
            importlib.import_module(_LAPACK)
    return threadpoolctl.ThreadpoolController()


def on_one_thread(function: Callable[..., T], *arguments: object) -> T:
    """Call a JAX function. If that runs it on a CPU, wait for it, with LAPACK on one thread."""
    if is_traced(arguments) or is_staging() or jax.default_backend() != "cpu":
        return function(*arguments)
    with one_lapack_thread(for_jax=True):
        return jax.block_until_ready(function(*arguments))
