"""Check a curve against what it declares, on a grid of positions. Arrays here are `[positions, elements]`.

The slopes at the grid's points and those of the chords between them, taken in turn, fall for a concave curve, rise
for a convex one, and rise and then fall for an S. The chords show a step or a bump that the points alone would miss.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.loops import bisect
from .base import Derivatives, Shape

Curve = Callable[[Array], Array]
Slopes = Callable[[Array], Derivatives]

_FINE = np.linspace(0, 1, 513)
_COARSE = np.linspace(0, 1, 65)  # for a curve on which no proof will rest
_BISECTIONS = 30  # an inflection to 1e-11, from two cells of the fine grid
_MIXED_ROWS = 5  # at which each element gets a position of its own

# What rounding can explain.
_FALL = 1e-12  # of the whole rise
_AT_END = 1e-6  # since parameters may have arrived in 32 bits; the curve is then scaled to fit exactly
_BEND = 1e-8  # a slope that strays by this moves the curve by less than a tenth of the verdict's gap


class Faults(NamedTuple):
    """Each is `[elements]`."""

    is_not_rising: Array
    misses_ends: Array
    is_entangled: Array
    misshapen_at: Array  # the first position at which the shape is broken, or NaN

    @property
    def any(self) -> Array:
        return jnp.any(self.is_not_rising | self.misses_ends | self.is_entangled | ~jnp.isnan(self.misshapen_at))


def check_rise(curve: Curve, size: int) -> Faults:
    """Check only that a curve is finite and increasing."""
    none = jnp.zeros(size, bool)
    return Faults(_is_not_rising(jax.vmap(curve)(_spread(_COARSE, size))), none, none, jnp.full(size, jnp.nan))


def check(curve: Curve, derivatives: Slopes, shape: Shape | None, size: int) -> Faults:
    """Check all that a subclass of `Membership` owes. `derivatives` are those of the curve once scaled."""
    positions = _spread(_FINE, size)
    values = jax.vmap(curve)(positions)
    misshapen_at = jnp.full(size, jnp.nan)
    if shape is not None:
        misshapen_at = _misshapen_at(values, jax.vmap(derivatives)(positions).slope, shape)
    return Faults(
        is_not_rising=_is_not_rising(values),
        misses_ends=(jnp.abs(values[0]) > _AT_END) | (jnp.abs(values[-1] - 1) > _AT_END),
        is_entangled=_is_entangled(curve, values),
        misshapen_at=misshapen_at,
    )


def steepest_position(derivatives: Slopes, size: int) -> Array:
    """An S-shaped curve's inflection."""
    slopes = jax.vmap(derivatives)(_spread(_FINE, size)).slope
    peak = _FINE[1] * jnp.argmax(slopes, axis=0)
    before = jnp.maximum(peak - _FINE[1], 0)
    after = jnp.minimum(peak + _FINE[1], 1)
    return bisect(lambda position: derivatives(position).curvature > 0, before, after, _BISECTIONS)


def _spread(grid: np.ndarray, size: int) -> Array:
    return jnp.broadcast_to(grid[:, None], (len(grid), size))


def _is_not_rising(values: Array) -> Array:
    rise = values[-1] - values[0]
    never_falls = jnp.all(jnp.diff(values, axis=0) >= -_FALL * rise, axis=0)
    return ~(jnp.isfinite(rise) & (rise > 0) & never_falls)


def _is_entangled(curve: Curve, values: Array) -> Array:
    """Whether an element's degree changes when the others stand elsewhere."""
    size = values.shape[1]
    places = np.random.default_rng(0).integers(len(_FINE), size=(_MIXED_ROWS, size))
    mixed = jax.vmap(curve)(jnp.asarray(_FINE[places]))
    return jnp.any(jnp.abs(mixed - values[places, np.arange(size)]) > _BEND, axis=0)


def _misshapen_at(values: Array, tangents: Array, shape: Shape) -> Array:
    chords = jnp.diff(values, axis=0) / (values[-1] - values[0]) / _FINE[1]
    in_turn = jnp.stack([tangents[:-1], chords], axis=1).reshape(-1, values.shape[1])
    slopes = jnp.concatenate([in_turn, tangents[-1:]])
    allowed = _BEND * jnp.maximum(slopes, 1)
    has_fallen = ~(lax.cummax(slopes, axis=0) - slopes <= allowed)
    will_rise = ~(lax.cummax(slopes, axis=0, reverse=True) - slopes <= allowed)
    is_broken = {"concave": will_rise, "convex": has_fallen, "s-shaped": has_fallen & will_rise}[shape]
    first = jnp.argmax(is_broken, axis=0) / (len(slopes) - 1)
    return jnp.where(jnp.any(is_broken, axis=0), first, jnp.nan)
