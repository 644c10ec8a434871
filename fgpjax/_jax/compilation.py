"""How the package's functions are compiled, kept and run."""

import collections
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from .._base import backend
from .._base.batch import Batch
from .threads import on_one_thread, one_lapack_thread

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
