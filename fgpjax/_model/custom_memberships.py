"""Memberships that the user writes, and the traced form in which the solver takes them.

As with an expression, the numbers are taken out of the function at each solve. So equal curves share a compilation,
and none can see stale numbers.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.arrays import Numbers
from .._base.loops import bisect
from .._base.trees import pytree, replace, static
from .._jax.compilation import compiled
from .._jax.dispatch import runs_in_jax
from .._jax.precision import working_precision
from .._jax.program import Program, trace
from .._jax.tracing import eagerly, is_traced
from .memberships import Derivatives, Membership, Shape
from .naming import Names
from .validation import Rule, enforce

_EDGE = 1e-18  # a slope is taken this far inside 0, where that of a root is infinite

_FINE = np.linspace(0, 1, 513)
_COARSE = np.linspace(0, 1, 65)  # for a curve on which no proof will rest
_BISECTIONS = 30  # an inflection to 1e-11, from two cells of the fine grid
_MIXED_ROWS = 5  # at which each element gets a position of its own

# What rounding can explain.
_FALL = 1e-12  # of the whole rise
_AT_END = 1e-6  # since parameters may have arrived in 32 bits; the curve is then scaled to fit exactly
_BEND = 1e-8  # a slope that strays by this moves the curve by less than a tenth of the certificate's gap


class Faults(NamedTuple):
    """Each is `[elements]`."""

    is_not_rising: Array
    misses_ends: Array
    is_entangled: Array
    misshapen_at: Array  # the first position at which the shape is broken, or NaN

    @property
    def any(self) -> Array:
        return jnp.any(self.is_not_rising | self.misses_ends | self.is_entangled | ~jnp.isnan(self.misshapen_at))


@pytree
class Custom(Membership):
    """`phi(z) = (fn(z) - fn(0)) / (fn(1) - fn(0))`.

    Its shape is unknown to the solver, so plans are local optima and are never `certified`. For proofs,
    subclass `Membership`.

    Args:
        fn: any smooth, increasing JAX function of one position in [0, 1].

    Examples:
        >>> float(fgp.Custom(lambda z: z**2)(0.5))
        0.25
    """

    fn: Callable[[Array], Array] = static()

    def __init__(self, fn: Callable[[Array], Array]) -> None:
        if not callable(fn):
            raise ValueError(f"Custom needs a function of the position, but was given {fn!r}.")
        self.__dict__["fn"] = fn

    def degree(self, position: Array) -> Array:
        first = self.fn(jnp.zeros((), position.dtype))
        last = self.fn(jnp.ones((), position.dtype))
        return (self._unscaled(position) - first) / (last - first)

    def _unscaled(self, position: Array) -> Array:
        return jax.vmap(self.fn)(position.reshape(-1)).reshape(position.shape)


@pytree
class TracedCurve(Membership):
    """The curves of some array goals that differ only in their numbers. Positions are flat, goal after goal."""

    constants: tuple[tuple[Numbers, ...], ...]  # per goal
    program: Program = static()
    goal_size: int = static()
    shape: Shape | None = static()
    is_custom: bool = static()  # it may run between any two heights
    awaits_check: bool = static()  # some of its numbers were not known when it was traced
    ends: Array | None = None  # [2, positions]: its heights at 0 and at 1, if they have been worked out
    stacked_goals: int = static(default=0)  # if any, `constants` has one entry, with a leading axis for them

    @property
    def size(self) -> int:
        return (self.stacked_goals or len(self.constants)) * self.goal_size

    @property
    def family(self) -> tuple:
        """What curves must share to be evaluated at once."""
        types = tuple((each.shape, each.dtype) for each in self.constants[0])
        return self.program, types, self.goal_size, self.shape, self.is_custom, self.awaits_check

    @runs_in_jax
    def unscaled(self, position: Array) -> Array:
        """The user's own function."""

        def of_one_goal(constants: tuple, position: Array) -> Array:
            return self.program.for_solver(constants, position)[0]

        stacked = self.constants[0]
        if not self.stacked_goals:
            if len(self.constants) == 1:
                return of_one_goal(self.constants[0], position)
            stacked = jax.tree.map(lambda *each: jnp.stack(each), *self.constants)
        return jax.vmap(of_one_goal)(stacked, position.reshape(-1, self.goal_size)).reshape(-1)

    def degree(self, position: Array) -> Array:
        first, last = self._heights_at_ends() if self.ends is None else self.ends
        return (self.unscaled(position) - first) / (last - first)

    @runs_in_jax
    def _heights_at_ends(self) -> Array:
        return jax.vmap(self.unscaled)(jnp.stack([jnp.zeros(self.size), jnp.ones(self.size)]))

    def _prepared(self) -> "TracedCurve":
        return replace(self, ends=self._heights_at_ends())

    @runs_in_jax
    def _position(self, degree: Array) -> Array:
        return super()._position(degree)

    @runs_in_jax
    def _derivatives(self, position: Array) -> Derivatives:
        return super()._derivatives(jnp.clip(position, _EDGE, math.nextafter(1, 0)))

    @runs_in_jax
    def _inflection(self) -> Array | None:
        """An S-shaped curve's is where it is steepest."""
        if self.shape != "s-shaped":
            return None if self.shape is None else jnp.full(self.size, float(self.shape == "convex"))
        derivatives = lax.stop_gradient(self)._derivatives
        peak = _FINE[1] * jnp.argmax(jax.vmap(derivatives)(_spread(_FINE, self.size)).slope, axis=0)
        before = jnp.maximum(peak - _FINE[1], 0)
        after = jnp.minimum(peak + _FINE[1], 1)
        return bisect(lambda position: derivatives(position).curvature > 0, before, after, _BISECTIONS)

    @runs_in_jax
    def faults(self) -> Faults:
        """What is wrong with each element's curve. A `Custom` one need only be finite and increasing."""
        known = lax.stop_gradient(self)
        positions = _spread(_COARSE if self.is_custom else _FINE, self.size)
        values = jax.vmap(known.unscaled)(positions)
        misshapen_at = jnp.full(self.size, jnp.nan)
        if self.is_custom:
            none = jnp.zeros(self.size, bool)
            return Faults(_is_not_rising(values), none, none, misshapen_at)
        if self.shape is not None:
            misshapen_at = _misshapen_at(values, jax.vmap(known._derivatives)(positions).slope, self.shape)
        misses_ends = (jnp.abs(values[0]) > _AT_END) | (jnp.abs(values[-1] - 1) > _AT_END)
        return Faults(_is_not_rising(values), misses_ends, _is_entangled(known.unscaled, values), misshapen_at)


def trace_curve(membership: Membership, names: Names) -> TracedCurve:
    """Trace one goal's membership. Refuse it if its numbers are known and it is not what it claims to be."""
    owner = f"Goal {names(0)!r}: its membership {type(membership).__name__}"
    if membership.shape not in (None, *get_args(Shape)):
        raise ValueError(f"{owner} has the shape {membership.shape!r}. Choose one of {get_args(Shape)}, or None.")
    is_custom = type(membership) is Custom
    function = membership._unscaled if isinstance(membership, Custom) and is_custom else membership.degree

    def flat(position: Array) -> Array:
        degrees = jnp.asarray(function(position.reshape(names.shape)), float)
        if degrees.shape != names.shape:
            raise TypeError(f"It gave degrees of shape {degrees.shape}.")
        return degrees.reshape(-1)

    try:
        program, constants, _ = trace(flat, jax.ShapeDtypeStruct((len(names),), np.float64))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{owner} cannot be evaluated on positions of shape {names.shape}. Check the shapes of its parameters, "
            f"and use `jax.numpy` in place of NumPy, `math` and `if`. {type(error).__name__}: {error}"
        ) from error
    curve = TracedCurve((constants,), program, len(names), membership.shape, is_custom, awaits_check=False)
    if is_traced(constants):
        return replace(curve, awaits_check=not is_custom)
    enforce(_rules_for(curve, type(membership).__name__), "Goal", names, (len(names),))
    return curve


@compiled
def _faults(curve: TracedCurve) -> Faults:
    return curve.faults()


def _rules_for(curve: TracedCurve, kind: str) -> Iterator[Rule]:
    with working_precision(), eagerly():
        faults = jax.device_get(_faults(curve))
    its = "its custom membership" if curve.is_custom else f"its membership {kind}"
    yield Rule(faults.is_not_rising, f"{its} must be finite and increasing on [0, 1]. Mend the function.")
    yield Rule(faults.misses_ends, f"{its} must be 0 at position 0, and 1 at position 1. Shift and scale `degree`.")
    yield Rule(faults.is_entangled, f"{its} depends on other elements' positions. Make `degree` elementwise.")
    yield Rule(
        ~np.isnan(faults.misshapen_at),
        f"{its} is declared {curve.shape}, but is not so near position {{}}. Mend its `shape`, or make that None.",
        (np.round(faults.misshapen_at, 3),),
    )


# Check a curve against what it declares, on a grid of positions. Arrays here are `[positions, elements]`.
# The slopes at the grid's points and those of the chords between them, taken in turn, fall for a concave curve, rise
# for a convex one, and rise and then fall for an S. The chords show a step or a bump that the points alone would miss.


def _spread(grid: np.ndarray, size: int) -> Array:
    return jnp.broadcast_to(grid[:, None], (len(grid), size))


def _is_not_rising(values: Array) -> Array:
    rise = values[-1] - values[0]
    never_falls = jnp.all(jnp.diff(values, axis=0) >= -_FALL * rise, axis=0)
    return ~(jnp.isfinite(rise) & (rise > 0) & never_falls)


def _is_entangled(curve: Callable[[Array], Array], values: Array) -> Array:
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
