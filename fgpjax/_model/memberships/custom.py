"""Memberships that the user writes, and the traced form in which the solver takes them.

As with an expression, the numbers are taken out of the function at each solve. So equal curves share a compilation,
and none can see stale numbers.
"""

import math
from collections.abc import Callable, Iterator
from typing import get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.arrays import Numbers
from ..._base.trees import pytree, replace, static
from ..._jax.compilation import compiled
from ..._jax.dispatch import runs_in_jax
from ..._jax.precision import working_precision
from ..._jax.program import Program, trace
from ..._jax.tracing import eagerly, is_traced
from ..naming import Names
from ..rules import Rule, enforce
from . import shapes
from .base import Derivatives, Membership, Shape

_EDGE = 1e-18  # a slope is taken this far inside 0, where that of a root is infinite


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
        if self.shape == "s-shaped":
            return shapes.steepest_position(lax.stop_gradient(self)._derivatives, self.size)
        return None if self.shape is None else jnp.full(self.size, float(self.shape == "convex"))

    @runs_in_jax
    def faults(self) -> shapes.Faults:
        """What is wrong with each element's curve."""
        known = lax.stop_gradient(self)
        if self.is_custom:
            return shapes.check_rise(known.unscaled, self.size)
        return shapes.check(known.unscaled, known._derivatives, self.shape, self.size)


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
def _faults(curve: TracedCurve) -> shapes.Faults:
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
