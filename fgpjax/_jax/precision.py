"""The settings that the numerical code runs under, whatever the caller's are."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from .._base.arrays import Either
from .._base.backend import is_numpy
from .meshes import without_mesh

T = TypeVar("T")

_callers_float: contextvars.ContextVar[np.dtype | None] = contextvars.ContextVar("callers_float", default=None)


@contextlib.contextmanager
def numpy_promotion() -> Iterator[None]:
    """NumPy's rules for mixing types and shapes, however strict the caller's are."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@contextlib.contextmanager
def working_precision() -> Iterator[None]:
    """64 bits, NumPy's promotion rules and no mesh, local to this thread and block."""
    token = _callers_float.set(outermost_float())
    try:
        with jax.enable_x64(True), numpy_promotion(), without_mesh():
            yield
    finally:
        _callers_float.reset(token)


def user_float() -> np.dtype:
    """The float type of the caller's program."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def outermost_float() -> np.dtype:
    """The float type outside every `working_precision` block. A sweep's `build` runs inside one."""
    recorded = _callers_float.get()
    return user_float() if recorded is None else recorded


def cast(tree: T, dtype: DTypeLike) -> T:
    """Convert every floating leaf."""
    return jax.tree.map(lambda a: a.astype(dtype) if jnp.issubdtype(a.dtype, jnp.floating) else a, tree)


def bitcast(array: Either, dtype: DTypeLike) -> Either:
    """The same bits as another type. One that is half as wide has a further last axis, of length 2."""
    if not is_numpy():
        return lax.bitcast_convert_type(array, dtype)
    if np.dtype(dtype).itemsize == array.dtype.itemsize:
        return array.view(dtype)
    is_split = np.dtype(dtype).itemsize < array.itemsize
    return np.array(array)[..., None].view(dtype) if is_split else np.ascontiguousarray(array).view(dtype)[..., 0]


def by_bits(extreme: Callable[..., jax.Array], sizes: jax.Array) -> jax.Array:
    """`xp.min` or `xp.max` down the first axis of floats of 0 or more. XLA vectorises those only for integers."""
    return bitcast(extreme(bitcast(sizes, np.int64), axis=0), np.float64)


def pack(tree: T) -> T:
    """Hide every float64 in a pair of 32-bit integers, which any program can carry unchanged."""
    return jax.tree.map(lambda a: bitcast(a, np.uint32) if a.dtype == np.float64 else a, tree)


def packed_on_host(array: jax.Array | np.ndarray) -> jax.Array | np.ndarray:
    """`pack` for one array whose values are known, with nothing to compile."""
    return np.array(array)[..., None].view(np.uint32) if array.dtype == np.float64 else array


def unpack(tree: T) -> T:
    """Undo `pack`."""
    return jax.tree.map(lambda a: bitcast(a, np.float64) if a.dtype == np.uint32 else a, tree)
