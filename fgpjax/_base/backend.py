"""One source, two backends. Numerical code is written against `xp`, which is `jax.numpy` or, in a block, NumPy.

In NumPy there is nothing to trace or compile. The code must hold in both, so it never changes an array in place, and
takes its loops from `loops` and its indexing from `indexing`. `_jax/dispatch.py` decides which backend runs it.
"""

import contextlib
import contextvars
import types
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from .batch import Batch

T = TypeVar("T")


def _clip(values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return np.minimum(np.maximum(values, lower), upper)


def _pad(values: np.ndarray, widths: tuple, constant_values: float = 0) -> np.ndarray:
    if isinstance(values, Batch) or np.ndim(values) > 1:
        return np.pad(values, widths, constant_values=constant_values)
    before, after = widths
    padded = np.full(before + len(values) + after, constant_values, values.dtype)
    padded[before : before + len(values)] = values
    return padded


def _split(values: np.ndarray, ends: list[int], axis: int = 0) -> list[np.ndarray]:
    whole = (slice(None),) * (axis % values.ndim)
    return [values[(*whole, slice(first, end))] for first, end in zip([0, *ends], [*ends, None], strict=True)]


def _as_array(values: np.ndarray, dtype: np.dtype | None = None) -> np.ndarray | Batch:
    return values.astype(dtype or values.dtype) if isinstance(values, Batch) else np.asarray(values, dtype)


def _full(shape: int | tuple, values: np.ndarray, dtype: np.dtype | None = None) -> np.ndarray:
    return np.ones(shape, dtype) * values if isinstance(values, Batch) else np.full(shape, values, dtype)


def _reduction(ufunc: np.ufunc) -> object:
    return lambda values, axis=None, **options: ufunc.reduce(values, axis, **options)


_NUMPY = types.SimpleNamespace(**{name: value for name, value in vars(np).items() if not name.startswith("_")})
vars(_NUMPY).update(asarray=_as_array, full=_full)  # NumPy's dispatch cannot override these for a `Batch`
# On the short vectors of a solve, NumPy's own versions of these spend nine tenths of their time on their arguments.
vars(_NUMPY).update(clip=_clip, pad=_pad, split=_split)
vars(_NUMPY).update(sum=_reduction(np.add), min=_reduction(np.minimum), max=_reduction(np.maximum))
vars(_NUMPY).update(any=_reduction(np.logical_or), all=_reduction(np.logical_and))

_namespace: contextvars.ContextVar[object] = contextvars.ContextVar("namespace", default=jnp)


class _Current:
    def __getattribute__(self, name: str) -> Any:  # noqa: ANN401 (whatever the namespace has)
        return getattr(_namespace.get(), name)


if TYPE_CHECKING:
    xp = jnp
else:
    xp = _Current()


def is_numpy() -> bool:
    return _namespace.get() is _NUMPY


@contextlib.contextmanager
def _using(namespace: object) -> Iterator[None]:
    token = _namespace.set(namespace)
    try:
        yield
    finally:
        _namespace.reset(token)


@contextlib.contextmanager
def in_numpy() -> Iterator[None]:
    """A block in which `xp` is NumPy. As in JAX, an infinity or a NaN is a value, and no cause for a warning."""
    with _using(_NUMPY), np.errstate(all="ignore"):
        yield


def in_jax() -> contextlib.AbstractContextManager[None]:
    return _using(jnp)


def stop_gradient(tree: T) -> T:
    return tree if is_numpy() else lax.stop_gradient(tree)


def stored(tree: T) -> T:
    """Values that are worked out once. XLA would repeat their sums in each kernel that reads them."""
    return tree if is_numpy() else lax.optimization_barrier(tree)
