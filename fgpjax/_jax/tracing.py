"""Whether a value is known yet, and the way back to plain JAX when a traced program holds a surprise."""

import logging
import re
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TypeGuard, TypeVar

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

T = TypeVar("T")

_log = logging.getLogger("fgpjax")
_BAD_KEY = re.compile(r"unhashable type: '\w*Tracer'|Only integer scalar arrays")


def is_tracer(value: object) -> TypeGuard[jax.Array]:
    """Whether a value is unknown until run time."""
    return isinstance(value, jax.core.Tracer)


def is_traced(tree: object) -> bool:
    """Whether any leaf is unknown until run time."""
    return any(is_tracer(leaf) for leaf in jax.tree.leaves(tree))


def is_traced_lookup(error: Exception) -> bool:
    """Whether an error comes from using a tracer as a Python index or key."""
    return isinstance(error, jax.errors.TracerIntegerConversionError) or bool(_BAD_KEY.search(str(error)))


def is_staging() -> bool:
    """Whether operations on known values are being recorded, as under `jit` or `scan`."""
    return _is_transformed() and is_tracer(jax.device_put(np.int32(0)))


def _is_transformed() -> bool:
    """Whether any of JAX's transformations is under way. Asking costs far less than to try an operation."""
    present = get_opaque_trace_state()
    with eagerly():
        return present != get_opaque_trace_state()


def as_jax_arrays(tree: T) -> T:
    """Results that were worked out in NumPy, as the compiled ones would be."""
    is_numpy = any(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(tree))
    return jax.device_put(tree) if is_numpy else tree


def eagerly() -> AbstractContextManager:
    """A block in which operations on known values run at once, even under the caller's `jit`."""
    return jax.core.eval_context()


def or_else(fast: Callable[[], T], plain: Callable[[], T], task: str) -> T:
    """`fast()`, or `plain()` if that fails in any way, as it may on a JAX that is newer than this code."""
    try:
        return fast()
    except Exception:
        # For whoever wonders why things are slow.
        _log.debug("Fell back to the plain way for %s.", task, exc_info=True)
    return plain()
