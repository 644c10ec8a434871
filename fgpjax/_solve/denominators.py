"""Find the least that each denominator can be. A ratio's proofs hold only where that is not under 0.

For a constraint the sign is enough, which the variables' bounds usually give. A goal's proof is the sharper for a
higher floor. Pivots find that, over the linear rows less those that take the sign for granted.
"""

import numpy as np
from jax import Array

from .._base.arrays import PerVariable, Scalar
from .._base.backend import xp
from .._base.indexing import at, pick
from .._base.loops import only_if, scan
from .._base.status import Status
from .._base.trees import replace, take
from .._certify.duality import tangent
from .._engines.attempt import Effort
from .._engines.settings import AugmentedLagrangian
from .._engines.simplex.engine import SimplexStart, simplex
from .._engines.simplex.tableau import Basis
from .._problem.levels import Objectives, Stages
from .._problem.presolve import least_terms
from .._problem.record import HAIR, Presolved, Problem
from .._problem.scaling import equilibrate
from .._problem.stage import Box, Interval, Stage
from .inputs import MOST_TABLEAU_ENTRIES

_TOLERANCE = 1e-11
_ROUNDING = 1e-12  # of a denominator's terms: a floor that is no farther from 0 is 0
_NO_PLAN = 1e-300  # any floor holds where the linear rows conflict


def denominator_floors(problem: Problem) -> Array:
    """One for each denominator, and minus infinity where none is known."""
    assert problem.definitions is not None
    denominators = problem.definitions.denominators
    rows = problem.definitions.rows_of(denominators)
    box = problem.box
    others = problem.functions.linear.scaled(
        xp.ones(problem.height), 1.0 * ~np.isin(np.arange(problem.width), denominators)
    )
    terms = least_terms(others, Interval(box.lower, box.upper))
    ones = xp.ones(problem.width)
    sizes = (terms.map(xp.abs).times(ones) + xp.abs(problem.offset))[rows]
    floors = _snapped((terms.times(ones) + problem.offset)[rows], sizes)
    if problem.height * problem.width > MOST_TABLEAU_ENTRIES:
        return floors

    stages = _linear_part(problem)
    is_in_goal = np.isin(
        denominators, [] if problem.functions.atoms is None else problem.functions.atoms.places.denominators
    )

    def improve(_: None, item: tuple[Scalar, Scalar, Scalar]) -> tuple[None, Scalar]:
        variable, floor, is_in_goal = item
        is_wanted = ((floor < 0) | is_in_goal) & ~problem.is_invalid
        return None, only_if(is_wanted, lambda old: xp.maximum(old, _least(stages, variable)), floor)

    return scan(improve, None, (denominators, floors, is_in_goal))[1]


def _snapped(floors: Array, sizes: Array) -> Array:
    return xp.where(xp.isfinite(floors) & (xp.abs(floors) <= _ROUNDING * sizes + HAIR / _ROUNDING), 0, floors)


def _linear_part(problem: Problem) -> Stages:
    assert problem.definitions is not None
    box = problem.box
    is_kept = problem.is_linear & ~np.isin(np.arange(problem.height), problem.definitions.cleared)
    box = Box(
        lower=at(box.lower)[problem.definitions.denominators].set(-xp.inf),
        upper=box.upper,
        row_lower=xp.where(is_kept, box.row_lower, -xp.inf),
        row_upper=xp.where(is_kept, box.row_upper, xp.inf),
    )
    functions = replace(problem.functions, nonlinear=None, curved=(), atoms=None)
    linear = replace(
        problem, functions=functions, box=box, presolved=Presolved.nothing(functions, box, problem.rounding)
    )
    return Stages(linear, equilibrate(linear, None))


def _least(stages: Stages, variable: Scalar) -> Scalar:
    """A bound from the multipliers, in the user's units."""
    box = stages.root.box
    costs: PerVariable = 1.0 * (variable == np.arange(len(box.lower)))
    functions = replace(stages.functions, gain=-costs)
    stage = Stage(functions, box, convex=True)
    basis = Basis.of_slacks(functions.linear.whole())
    point = xp.clip(0, box.lower, box.upper)
    no_curves = xp.zeros((1, 0), xp.int32)
    start = SimplexStart(basis, basis.is_basic, xp.append(point, functions.rows(point)), costs, no_curves, xp.zeros(()))
    effort = Effort(xp.asarray(_TOLERANCE), None, AugmentedLagrangian())
    result = take(simplex(Objectives.only(stage), start, effort, skip=False).results, 0)

    line = tangent(stage, result.point, result.multipliers, result.is_ray)
    least = line.least(result.point, Interval(box.lower, box.upper), 1 + xp.abs(result.point))
    least = _snapped(least, line.slope_terms @ xp.abs(result.point))
    floor = xp.where(result.status == Status.SOLVED, least * pick(stages.scale, variable), -xp.inf)
    return xp.where(result.is_ray & (least > 0), _NO_PLAN, floor)
