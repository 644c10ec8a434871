"""What an engine hands to the verdict, in the user's units."""

import jax

from .._base.arrays import PerLevel, PerVariable, Scalar
from .._base.trees import pytree


@pytree
class Searched:
    """What a search found. Each of its nodes was closed by a bound from `duality`."""

    bounds: PerLevel  # no plan is better, among those that tie on the levels before
    points: jax.Array  # [levels, variables]: its plan


@pytree
class Evidence:
    """A proposal."""

    status: Scalar  # how the engine thinks that it ended
    point: PerVariable
    points: jax.Array | None  # [levels, variables]: where each was solved, or None if all were at `point`
    multipliers: jax.Array  # [levels, rows]. For an infeasible first level, a ray.
    searched: Searched | None
