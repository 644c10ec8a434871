"""How the package's functions are compiled, kept and run."""

import collections
import contextlib
import functools
import importlib
import sys
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
import threadpoolctl

from .._base import backend
from .._base.batch import Batch
from .tracing import is_staging, is_traced

T = TypeVar("T")

# A model takes two of these, with some 40 MiB and 400 of the 65,530 memory maps that Linux allows a process.
MOST_COMPILED = 48


_kept: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_kept_lock = threading.Lock()


def keep(key: Hashable, make: Callable[[], T]) -> T:
    """The jitted function for a key, made if it is not among those most recently used.

    JAX frees a function's compiled code along with the function, so `make` must jit a new one.
    """
    with _kept_lock:
        if key in _kept:
            _kept.move_to_end(key)
            return _kept[key]
    made = make()  # outside the lock, as it may trace a function that keeps others
    with _kept_lock:
        made = _kept.setdefault(key, made)
        while len(_kept) > MOST_COMPILED:
            _kept.popitem(last=False)
        return made


def signature(arguments: object) -> tuple:
    """All that a compilation depends on."""
    leaves, structure = jax.tree.flatten(arguments)
    return structure, tuple((np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves)


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit`, with every keyword static.

    The keyword `in_numpy` is not passed on. With it the function runs in that backend, and nothing is compiled.
    """

    @functools.wraps(function)
    def call(*arguments: object, in_numpy: bool = False, **static: Hashable) -> T:
        if in_numpy:
            with backend.in_numpy(), one_lapack_thread(for_jax=False):
                return function(*jax.tree.map(on_host, arguments), **static)
        key = function, signature(arguments), tuple(static.items())
        run = keep(key, lambda: jax.jit(functools.partial(function, **static)))
        with backend.in_jax():
            return on_one_thread(run, *arguments)

    return call


def on_host(leaf: Any) -> Any:  # noqa: ANN401 (any leaf)
    """A known array as NumPy's. A random key stays JAX's, as NumPy has no such type."""
    is_key = isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.extended)
    return leaf if is_key or isinstance(leaf, Batch) else np.asarray(leaf)


@jax.custom_batching.custom_vmap
def _any(flag: jax.Array) -> jax.Array:
    return flag


_any.def_vmap(lambda size, is_batched, flags: (_any(flags.any()), False))


def any_in_batch(flag: jax.Array) -> jax.Array:
    """The flag or, under `vmap`, whether any scenario's is set. A `cond` on it stays a `cond`."""
    return flag if backend.is_numpy() else _any(flag)


# Keep LAPACK to one thread while a solve runs.
# On a CPU, NumPy and JAX factorise through OpenBLAS, whose threads spin as they wait for each other. When another
# program holds one of their cores, each of a solve's hundreds of small factorisations waits a whole time slice.
# The number of threads belongs to the process, so it is lowered while a solve or a sweep runs, and then put back.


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
