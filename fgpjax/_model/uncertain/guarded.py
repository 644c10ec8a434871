"""Uncertain coefficients in a table: with their confidence, and the sides on which they are guarded."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jax import Array

from ..._base.arrays import Numbers
from ..._base.backend import stop_gradient, xp
from ..._base.trees import ByValue, pytree, static
from ..._jax.tangents import frozen
from ..._jax.tracing import is_traced
from ..kinks import Pressure
from ..numbers import spread
from ..sparsity import Pattern
from .distributions import NEUTRAL, Normal
from .forms import Form, Fuzzy, Gaussian
from .quantiles import ABOVE, BELOW


@dataclasses.dataclass(frozen=True, eq=False)
class Stance(ByValue):
    """What is known before run time."""

    sides: tuple[int, ...]
    is_usual: bool  # the confidence is the default, at which each kind is linear
    may_hope: bool  # it may be under 0.5, where `Triangular` is not convex
    is_signless: np.ndarray  # per variable, for `Triangular`: it may have either sign


class Aims(NamedTuple):
    """What decides which side of a two-sided goal or row is the worse."""

    centre: Array
    span_below: Array
    span_above: Array


@pytree
class Guarded:
    form: Form
    confidence: Numbers  # [rows]
    bound_sds: dict[int, Numbers]  # by side, `[rows]`: of a `Normal` bound that meets `Normal` coefficients
    stance: Stance = static()
    is_affine = True  # once it is unfolded

    @property
    def size(self) -> int:
        return self.form.size

    @property
    def pattern(self) -> Pattern:
        """Of its usual coefficients."""
        return self.form.pattern

    @property
    def is_two_sided(self) -> bool:
        return len(self.stance.sides) == 2

    def figure(self, x: Numbers, side: int) -> Array:
        if isinstance(self.form, Gaussian):
            return self.form.figure(x, self.confidence, side, self.bound_sds.get(side, 0.0))
        return self.form.figure(x, self.confidence, side)

    def __call__(self, x: Numbers) -> Array:
        (side,) = self.stance.sides
        return self.figure(x, side)

    def worse_figure(self, x: Numbers, aims: Aims) -> Array:
        """With little confidence both sides may be past the centre, and the figure is then the centre."""
        low = self.figure(x, BELOW)
        high = self.figure(x, ABOVE)
        centre, below, above = stop_gradient(aims)
        is_low = (centre - low) * above >= (high - centre) * below
        is_past = xp.where(is_low, low > centre, high < centre)
        return xp.where(is_past, aims.centre, xp.where(is_low, low, high))

    def on_side(self, side: int) -> "Guarded":
        return dataclasses.replace(self, stance=dataclasses.replace(self.stance, sides=(side,)))


def guard(
    form: Form,
    shape: tuple[int, ...],
    given: Numbers | None,
    pressure: Pressure,
    bounds: Mapping[int, object],
    is_signless: np.ndarray,
) -> Guarded:
    """`given` is the confidence, and `bounds` are a constraint's, by the side of the figure that each meets."""
    confidence = form.kind._confidence(given)
    known = frozen(confidence)
    has_kinks = isinstance(form, Fuzzy) and bool(is_signless[form.pattern.columns].any())
    sides = (BELOW,) * (pressure.up or not pressure.down) + (ABOVE,) * pressure.down
    stance = Stance(
        sides=sides,
        is_usual=not is_traced(confidence) and bool(np.all(confidence == form.kind._usual_confidence)),
        may_hope=has_kinks and (is_traced(known) or bool(np.any(np.asarray(known) < NEUTRAL))),
        is_signless=is_signless & has_kinks,
    )
    normal = {side: bound for side, bound in bounds.items() if isinstance(bound, Normal) and form.kind is Normal}
    return Guarded(form, spread(confidence, shape), {side: spread(normal[side].sd, shape) for side in normal}, stance)
