"""Users' numbers: float64 NumPy arrays while they are known, tracers otherwise."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

# A NumPy array, a JAX array or a tracer. Their operators agree, but their static types do not.
Array = Any


def is_traced(tree: Any) -> bool:
    """Whether any leaf is unknown until run time."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_numbers(value: Any, what: str) -> Array:
    """Convert a scalar, list, array, Series or tracer. Known values stay in NumPy, so they keep 64 bits."""
    if isinstance(value, jax.core.Tracer) and jnp.issubdtype(value.dtype, jnp.floating):
        return value
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    try:
        if value is None or isinstance(value, str | bytes) or np.iscomplexobj(value):
            raise TypeError
        if hasattr(value, "to_numpy"):
            value = value.to_numpy(dtype=np.float64, na_value=np.nan)
        return np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{what} must be a real number or an array of them, but is {value!r}.") from None


def spread(value: Array, shape: tuple[int, ...]) -> Array:
    """Broadcast to a shape and flatten."""
    return (jnp if is_traced(value) else np).broadcast_to(value, shape).reshape(-1)


def join(parts: Sequence[Array]) -> Array:
    """Concatenate, in NumPy where every part is known. No parts give an empty vector."""
    if not is_traced(parts):
        return np.concatenate(parts) if parts else np.zeros(0)
    with jax.numpy_dtype_promotion("standard"):
        return jnp.concatenate(parts)


def not_finite(value: Array) -> Array:
    """True for NaN and infinities, in NumPy or JAX alike."""
    return ~(abs(value) < np.inf)


class Rule(NamedTuple):
    """One thing that can be wrong with some numbers."""

    broken: Array
    message: str  # the cause and the mend; `{}` fields are filled from `shown`
    shown: tuple[Array, ...] = ()


def enforce(rules: Iterable[Rule], kind: str, names: Any, shape: tuple[int, ...] | None = None) -> list[Array]:
    """Raise for a rule that known numbers break, and return the flags of those that wait for run time.

    `names` is one name, or with `shape` a function from an element's flat index to its name.
    """
    pending = []
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"), np.errstate(invalid="ignore"):
        for broken, message, shown in rules:
            if is_traced(broken):
                pending.append(jnp.any(broken))
            elif np.any(broken):
                within = np.shape(broken) if shape is None else shape
                index = int(np.argmax(spread(broken, within)))
                name = names if shape is None else names(index)
                numbers = (f"{spread(value, within)[index]:.10g}" for value in shown)
                raise ValueError(f"{kind} {name!r}: {message.format(*numbers)}")
    return pending
