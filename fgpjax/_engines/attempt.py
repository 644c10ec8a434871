"""What an engine is given beside the problem, and what it gives back."""

import jax

from .._base.arrays import PerLevel, PerRow, PerVariable, Scalar
from .._base.backend import xp
from .._base.trees import pytree
from .._certify.bounds import Evidence
from .._problem.scaling import Scaling
from .._problem.stage import Result, largest
from .search.nodes import Node
from .settings import AugmentedLagrangian
from .simplex.tableau import WithSlacks


@pytree
class Start:
    """Where a solve begins. A start close to the answer can take a high penalty at once."""

    point: PerVariable
    multipliers: PerRow
    penalty: Scalar | float


@pytree
class Effort:
    """How exactly to solve, in scaled units."""

    tolerance: Scalar  # the KKT residual to aim at
    leeway: Scalar | None  # rows that contradict each other by less than this share of the point's size are consistent
    settings: AugmentedLagrangian

    def leeway_at(self, point: PerVariable) -> Scalar | float:
        """By how much the rows may contradict each other around a point."""
        return 0.0 if self.leeway is None else self.leeway * xp.maximum(1, largest(point))


@pytree
class SearchLimits:
    """How to search, beside the solver's settings."""

    effort: Effort
    optimality_tol: PerLevel  # the scaled difference in value that counts as none
    nodes: Scalar  # the budget


@pytree
class Guess:
    """Where each level might end, in the user's units. NaN stands for no guess."""

    points: jax.Array  # [levels, variables]
    multipliers: jax.Array  # [levels, rows]
    is_basic: WithSlacks | None = None  # in a problem that keeps its basis


@pytree
class LevelOptima:
    """What a derivative needs: each level's result, and the discrete decisions it was solved under."""

    results: Result
    decisions: Node | None


@pytree
class Attempt:
    """How the engine ended, and the scaling that it worked in."""

    evidence: Evidence
    scaling: Scaling
    optima: LevelOptima
    guess: Guess  # from the levels that converged
    steps: Scalar
    nodes: Scalar
    seconds: Scalar | None = None  # which HiGHS took, or inf if it is to stop
