"""Find the least that each denominator can be. A ratio's proofs hold only where that is not under 0.

For a constraint the sign is enough, which the variables' bounds usually give. A goal's proof is the sharper for a
higher floor. Pivots find that, over the linear rows less those that take the sign for granted.

With a negative floor nothing is proved, with 0 a constraint is, and with a positive one a goal too.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from .._base.arrays import PerVariable, Scalar
from .._base.backend import xp
from .._base.indexing import at, pick
from .._base.loops import fori_loop, only_if
from .._base.status import Status
from .._base.trees import replace, take
from .._certify.duality import tangent
from .._engines.attempt import Effort
from .._engines.settings import AugmentedLagrangian
from .._engines.simplex.engine import SimplexStart, simplex
from .._engines.simplex.tableau import Basis
from .._model.table import Table
from .._problem.levels import Objectives, Stages
from .._problem.presolve import least_terms
from .._problem.record import HAIR, Presolved, Problem
from .._problem.scaling import equilibrate
from .._problem.stage import Box, Interval, Stage
from .._reformulate.reformulation import Reformulation
from .inputs import MOST_TABLEAU_ENTRIES

_TOLERANCE = 1e-11
_ROUNDING = 1e-12  # of a denominator's terms: a floor that is no farther from 0 is 0
_NO_PLAN = 1e-300  # any floor holds where the linear rows conflict


class _Ranges(NamedTuple):
    """Of the denominators, with an infinity where nothing is known."""

    floors: Array
    ceilings: Array  # found only where the floor is negative
    witness: PerVariable  # a point of the linear rows if some ceiling is negative, and else NaN


def with_denominators_bounded(table: Table, first: Reformulation) -> Reformulation:
    """A table's reformulation, with each denominator's floor. One that the linear rows keep negative changes its sign.

    A reformulation takes that sign from the start, where the bounds leave it open. So it is made anew from a witness.
    """
    ranges = _ranges(first.problem)
    witness = ranges.witness[: len(table.start)]
    second = Reformulation(
        replace(table, start=xp.where(xp.isnan(witness), table.start, witness)), first.scheme, first.solver
    )
    agreement = _probed(first.problem) * _probed(second.problem)
    return second.with_floors(xp.select([agreement > 0, agreement < 0], [ranges.floors, -ranges.ceilings], -xp.inf))


def _probed(problem: Problem) -> Array:
    """Each denominator at some point of no meaning."""
    assert problem.definitions is not None
    denominators = problem.definitions.denominators
    point = at(xp.sin(xp.arange(1.0, problem.width + 1)))[denominators].set(0.0)
    return (problem.functions.linear.times(point) + problem.offset)[problem.definitions.rows_of(denominators)]


def _ranges(problem: Problem) -> _Ranges:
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
    ranges = _Ranges(floors, xp.full_like(floors, xp.inf), witness=xp.full(problem.width, xp.nan))
    if problem.height * problem.width > MOST_TABLEAU_ENTRIES:
        return ranges

    stages = _linear_part(problem)
    atoms = problem.functions.atoms
    is_in_goal = xp.asarray(np.isin(denominators, [] if atoms is None else atoms.places.denominators))

    def narrow(turn: Scalar, ranges: _Ranges) -> _Ranges:
        """Each denominator has a turn for its floor, and then one for its ceiling."""
        number, is_ceiling = turn // 2, turn % 2 == 1
        is_own = xp.arange(len(denominators)) == number
        is_wanted = (pick(ranges.floors, number) < 0) | (pick(is_in_goal, number) & ~is_ceiling)

        def by_pivots(old: _Ranges) -> _Ranges:
            least, point = _least(stages, pick(xp.asarray(denominators), number), xp.where(is_ceiling, -1.0, 1.0))
            return _Ranges(
                floors=xp.where(is_own & ~is_ceiling, xp.maximum(old.floors, least), old.floors),
                ceilings=xp.where(is_own & is_ceiling, -least, old.ceilings),
                witness=xp.where(is_ceiling & (least > 0), point, old.witness),
            )

        return only_if(is_wanted & ~problem.is_invalid, by_pivots, ranges)

    return fori_loop(0, 2 * len(denominators), narrow, ranges)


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


def _least(stages: Stages, variable: Scalar, sign: Scalar) -> tuple[Scalar, PerVariable]:
    """A bound on a variable times a sign, from the multipliers, and where the pivots ended, in the user's units."""
    box = stages.root.box
    costs: PerVariable = sign * (variable == np.arange(len(box.lower)))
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
    return xp.where(result.is_ray & (least > 0), _NO_PLAN, floor), stages.located(result.point)
