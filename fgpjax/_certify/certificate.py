"""The one place that decides `SOLVED`, `INFEASIBLE`, `certified` and `gap`.

| claim | evidence |
| --- | --- |
| `SOLVED` | The plan holds every row, and every level has kept its value. |
| `certified` | For each level, a bound from the multipliers, or from a search, is within the optimality tolerance. |
| both, in bunching | The plan holds every row, and lies on every bound that has a multiplier or a reduced cost. |
| `INFEASIBLE` | A ray passes against the true bounds, or a search closed every node that way. |
| `UNBOUNDED` | A `SOLVED` plan, and a direction from it that passes in `_solve/unbounded.py`. |

An engine only proposes. All is judged in the user's units, and nothing here reads a solver's setting or a scale that
a solver chose. For a model that admits no proof, `SOLVED` and `INFEASIBLE` are local, and are never certified.

A plan comes already clipped to its bounds and with its whole numbers rounded (`Stages.unscaled`), and was solved with
its discrete choices fixed. A `strict` check is for a problem with no presolve, and forgives only rounding.
"""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from .._base.arrays import Flag, PerLevel, PerRow, PerVariable, Scalar
from .._base.backend import xp
from .._base.indexing import pick
from .._base.loops import cond, vmap
from .._base.status import Status
from .._base.trees import pytree, replace
from .._problem.presolve import least_terms
from .._problem.record import Problem
from .._problem.stage import Interval
from .bounds import UNCLEAR, Evidence, LevelBounds, binding_bounds, bound_levels
from .tolerances import ARITHMETIC, ROW_TOLERANCE, Tolerances, rows_at, tolerances_at

NO_ROW = -1
CONFLICT = 0.5  # of their rounding: rows that conflict by more are refuted, and the rest can be met within it
_PLAIN_CONFLICT = 10.0  # of the most that the rows could be allowed

# Multiples of a level's optimality tolerance.
_MOST_ROUNDING = 10.0  # which rounding in its rows may add to it
_LOCAL_LOSS = 10.0  # which a level whose optima no face describes may give up to later ones
_OVERSHOOT = 10.0  # a plan that beats its own bound by more lives on the rows' tolerance, and proves nothing
_STATIONARY = 1e3  # which a local optimum's tangent may promise, within the plan's own size
_PLAIN_GAIN = 1e6  # a plan whose tangent promises more is none


@pytree
class Certificate:
    """What may be claimed."""

    status: Scalar
    certified: Flag
    gap: Scalar  # how much better a plan might be
    gap_level: Scalar  # on this level, the first that is not proved
    broken_row: Scalar  # the row that a plan which is not solved breaks most, or NO_ROW
    is_final: Flag  # a more exact solve could not improve the claim


class _LevelChecks(NamedTuple):
    """How the levels stand at the final plan."""

    is_kept: PerLevel
    is_proved: PerLevel
    is_stationary: Flag  # the first level's tangent promises little
    plainly_gains: Flag | bool  # or so much that the plan is not even a local optimum


def certify(problem: Problem, evidence: Evidence, *, strict: Flag | bool = False) -> tuple[Certificate, Tolerances]:
    """What may be claimed of a proposal, and the tolerances at its plan."""
    tolerances = tolerances_at(problem, evidence.point, strict=strict)
    miss = problem.box.miss(tolerances.values)
    rows_hold = xp.all(miss <= tolerances.feasibility_tol)
    reached = problem.values(evidence.point)
    optima = reached if evidence.points is None else problem.own_values(evidence.points)
    if problem.slack is not None:
        problem = replace(problem, slack=problem.slack_at(optima))
    bounds = bound_levels(problem, evidence, tolerances, optima, strict)
    checks = _check_levels(problem, reached, optima, bounds, tolerances)

    is_solved = (evidence.status == Status.SOLVED) & rows_hold & xp.all(checks.is_kept)
    is_solved = is_solved & tolerances.is_defined & ~checks.plainly_gains
    is_undefined = (evidence.status == Status.INFEASIBLE) & _is_nowhere_defined(problem)
    claim = xp.where(is_undefined, Status.NON_FINITE, evidence.status)
    is_refuted = (claim == Status.INFEASIBLE) & _is_refuted(problem, evidence, bounds, strict)
    is_infeasible = is_refuted | ((claim == Status.INFEASIBLE) & _is_stuck(problem, evidence))
    is_malformed = (claim == Status.INVALID_INPUT) | (claim == Status.NON_FINITE)
    failure = xp.where(is_malformed, claim, Status.NOT_CONVERGED)
    status = xp.where(is_solved, Status.SOLVED, xp.where(is_infeasible, Status.INFEASIBLE, failure))

    certified = (is_solved & xp.all(checks.is_proved) & problem.may_prove) | is_refuted
    is_local_optimum = is_solved & checks.is_stationary & xp.logical_not(problem.may_prove)
    gap_level, gap, worst_row = cond(
        strict,  # what that leaves open is solved again, and needs no account
        lambda: (xp.int32(0), xp.asarray(xp.inf, float), xp.int32(NO_ROW)),
        lambda: (*_first_gap(bounds.upper - optima, checks.is_proved), _worst_row(miss, tolerances)),
    )
    certificate = Certificate(
        status=status.astype(xp.int32),
        certified=certified,
        gap=xp.where(certified, 0, xp.where(is_solved & problem.may_prove, gap, xp.inf)),
        gap_level=gap_level,
        broken_row=xp.where(rows_hold | is_malformed, NO_ROW, worst_row).astype(xp.int32),
        is_final=certified | is_local_optimum | is_malformed,
    )
    return certificate, tolerances


def certify_complementary(
    problem: Problem, point: PerVariable, multipliers: Array, chosen: Scalar
) -> tuple[Certificate, PerRow]:
    """Prove a linear programme's plan by complementary slackness alone, or else claim nothing. Also give the rounding.

    `multipliers` is `[candidates, levels, rows]`, of which one is `chosen`. Where only bounds vary, scenarios
    share the work of reading them. A row may miss only by the rounding of its sum, which leaves no gap. To forgive the
    rounding of 32-bit numbers as well would pass a basis that is not feasible, and so not optimal.
    """
    box = problem.box
    rows = rows_at(problem, point)
    sides_by_candidate = vmap(functools.partial(binding_bounds, problem))(multipliers)
    sides = 1.0 * (chosen == np.arange(len(multipliers))) @ sides_by_candidate  # on a CPU, faster than a gather
    of_variables, of_rows = xp.split(sides, [problem.width])

    def hold(values: Array, bounds: Interval, sides: Array, allowed: Array | float) -> Flag:
        lower = xp.where(sides > 0, bounds.upper, bounds.lower)
        upper = xp.where(sides < 0, bounds.lower, bounds.upper)
        return xp.all((lower - values <= allowed) & (values - upper <= allowed) & (xp.abs(sides) < UNCLEAR))

    is_proved = (
        hold(point, Interval(box.lower, box.upper), of_variables, 0.0)
        & hold(rows.values, box.rows, of_rows, ARITHMETIC * rows.terms)
        & xp.isfinite(xp.sum(rows.rounding))
        & ~box.is_empty
        & ~problem.is_invalid
    )
    certificate = Certificate(
        status=xp.where(is_proved, xp.int32(Status.SOLVED), xp.int32(Status.NOT_CONVERGED)),
        certified=is_proved,
        gap=xp.where(is_proved, 0, xp.inf),
        gap_level=xp.int32(0),
        broken_row=xp.int32(NO_ROW),
        is_final=is_proved,
    )
    return certificate, rows.rounding


def _check_levels(
    problem: Problem, reached: PerLevel, optima: PerLevel, bounds: LevelBounds, tolerances: Tolerances
) -> _LevelChecks:
    """`optima` are the levels' values when each was solved, and `reached` are those at the final plan."""
    allowed = tolerances.optimality_tol + xp.minimum(bounds.error, _MOST_ROUNDING * tolerances.optimality_tol)
    slack = 0 if problem.slack is None else problem.slack
    may_lose = allowed * (1 if problem.provable else _LOCAL_LOSS)
    promise = bounds.upper[0] - optima[0]
    is_local = xp.logical_not(problem.may_prove) & (not len(problem.options))  # a tangent sees no choice's bounds
    is_near_bound = bounds.upper - xp.minimum(optima, reached + slack) <= allowed
    return _LevelChecks(
        is_kept=reached >= optima - slack - may_lose,
        is_proved=is_near_bound & (optima - bounds.upper <= _OVERSHOOT * allowed),
        is_stationary=promise <= _STATIONARY * allowed[0],
        plainly_gains=(promise > _PLAIN_GAIN * allowed[0]) & is_local,
    )


def _is_nowhere_defined(problem: Problem) -> Flag | bool:
    """Whether the variables' bounds alone keep some atom's argument out of its domain."""
    if problem.definitions is None:
        return False
    box = problem.box
    rows = problem.definitions.rows[~problem.functions.varying_rows[problem.definitions.rows]]
    negated = problem.functions.linear.map(xp.negative)
    most = -least_terms(negated, Interval(box.lower, box.upper)).times(xp.ones(problem.width))
    return xp.any(most[rows] < box.row_lower[rows])


def _is_refuted(problem: Problem, evidence: Evidence, bounds: LevelBounds, strict: Flag | bool) -> Flag | bool:
    """A search proposes `INFEASIBLE` only when it has closed every node, and if it can by `duality`."""
    if evidence.searched is not None:
        return problem.provable and problem.may_refute
    # Strictly, rows that nearly agree are left to a solve that knows what to forgive.
    plain = _PLAIN_CONFLICT * (ROW_TOLERANCE * bounds.terms + bounds.error[0])
    return (bounds.conflict[0] > xp.where(strict, plain, CONFLICT * bounds.error[0])) & problem.may_refute


def _is_stuck(problem: Problem, evidence: Evidence) -> Flag | bool:
    """Whether a conflict may be called local. That takes a row that is not convex, and that can rule a plan out."""
    if problem.provable and problem.is_surely_convex:
        return False
    if evidence.searched is not None:
        return xp.logical_not(problem.provable and problem.may_refute)
    atoms = problem.functions.atoms
    goals = problem.goals
    has_no_limit = xp.isinf(problem.box.lower[problem.count + goals.pieces[goals.goal, 0]])
    restricts = problem.functions.varying_rows & ~xp.pad(has_no_limit, (0, problem.height - len(has_no_limit)))
    is_local = not problem.provable or atoms is None or ~atoms.is_convex
    return xp.any(restricts & (evidence.multipliers[0] != 0)) & is_local


def _first_gap(gaps: PerLevel, is_proved: PerLevel) -> tuple[Scalar, Scalar]:
    level = xp.argmin(is_proved).astype(xp.int32)
    gap = xp.abs(pick(gaps, level))
    return level, xp.where(xp.isnan(gap), xp.inf, xp.maximum(gap, np.finfo(float).tiny))


def _worst_row(miss: PerRow, tolerances: Tolerances) -> Scalar:
    share = xp.where(miss <= tolerances.feasibility_tol, 0, miss / (tolerances.sizes + miss))
    rows = np.arange(len(share), dtype=np.int32)
    return xp.min(xp.where(share < xp.max(share), rows[-1], rows))  # a faster `argmax`
