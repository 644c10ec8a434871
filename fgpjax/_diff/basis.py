"""Derivative of the lexicographic optimum from a basis of its active set, where all the rows are linear.

Nonbasic variables follow their bounds, and basic ones follow them. A superbasic variable has no bound to follow. It
keeps its reduced gradient at 0 in the first level that curves in it, which is a system no larger than the number of
curves. Any other nonbasic variable is tied in every level, and stays where it is.

At a degenerate optimum the active set is too large to be all nonbasic. Those variables go first that settle most:
equalities, then each level's binding bounds and its curves, and last the bounds that are only touched.

The unknowns are the point and, if there are curves, each level's multipliers, as one vector.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax

from .._base.arrays import PerRow, PerVariable
from .._base.backend import stop_gradient, xp
from .._base.indexing import gather
from .._base.loops import vmap
from .._base.trees import pytree
from .._engines.simplex.tableau import Basis, PerNonbasic, StandardForm, WithSlacks, factorise_basis
from .._jax.derivatives import Moving, push_forward, with_rule
from .._problem.levels import Objectives, Stages
from .._problem.matrices import inverse_without_pivoting
from .._problem.stage import Result, Stage
from .kkt import touched_sides

# Rows that are parallel to within this count as parallel.
_PARALLEL = 1e-8
_PARALLEL_IN_32_BITS = 1e-6


@pytree
class _CurvedVariables:
    """The curved variables at the optimum, each with the first objective that curves in it."""

    owners: Array  # [curves]: for one that is superbasic
    columns: Array  # [curves]: the place of one that is superbasic
    is_superbasic: Array  # [curves]
    curvatures: Array  # [levels, variables]
    inverse: Array  # [curves, curves]: of how each superbasic's reduced gradient moves with each superbasic


@pytree
class ActiveBasis:
    basis: Basis
    sides: PerNonbasic  # -1 on the lower bound, 1 on the upper, or 0
    curves: _CurvedVariables | None
    solution: Array  # the unknowns


class _Conditioned(NamedTuple):
    objectives: Objectives
    active: ActiveBasis


def follow_basis(stages: Stages, active: ActiveBasis) -> PerVariable:
    """The optimum, as a differentiable function of the stages."""
    return with_rule(_motion, active.solution, _Conditioned(stages.objectives, active))[: stages.problem.width]


def choose_basis(stages: Stages, results: Result) -> ActiveBasis:
    """For the last of the levels' results."""
    objectives = stop_gradient(stages.objectives)
    least_pivot = _PARALLEL_IN_32_BITS if stages.problem.rounding.any() else _PARALLEL
    functions = objectives.stage.functions
    form = StandardForm(objectives.stage)
    point = results.point[-1]
    curvatures = _each_level(lambda stage: stage.functions.curvature(point, xp.zeros(form.height)), objectives)
    ranks, sides = _active_set(form, results, curvatures)
    basis = factorise_basis(functions.linear.whole(), ranks, least_pivot)
    sides = basis.by_place(sides)[: basis.width]
    if functions.linear_objective:
        return ActiveBasis(basis, sides, None, solution=point)

    def multipliers(stage: Stage) -> PerRow:
        reduced = basis.reduced(form.padded(stage.functions.gradient(point)))
        return -basis.by_number(form.padded(reduced))[basis.width :]

    curves = _curves(functions.curved_variables, curvatures, basis, sides)
    return ActiveBasis(basis, sides, curves, solution=xp.append(point, _each_level(multipliers, objectives)))


def _active_set(form: StandardForm, results: Result, curvatures: Array) -> tuple[WithSlacks, WithSlacks]:
    """Each variable's rank, and the side of its bounds that it follows.

    The rank is 0 for an equality, `2 k + 1` if it binds in level `k`, and `2 k + 2` if it curves there. After those
    come the variables that only touch a bound, and then the free ones.
    """
    point = results.point[-1]
    values = xp.append(point, form.functions.rows(point))
    touched = touched_sides(values, form.lower, form.upper)
    binding = vmap(lambda result: xp.concatenate(result.binding))(results)  # [levels, variables]

    count = len(binding)
    levels = np.arange(count)[:, None]
    first_binding = xp.min(xp.where(binding != 0, levels, count), axis=0)
    first_curving = xp.min(xp.where(vmap(form.padded)(curvatures) > 0, levels, count), axis=0)
    binds_first = (first_binding <= first_curving) & (first_binding < count)
    is_superbasic = (first_curving < first_binding) & (form.lower < form.upper)

    ranks = xp.where(binds_first, 2 * first_binding + 1, 2 * first_curving + 2)
    ranks = xp.where(form.lower == form.upper, 0, ranks + (ranks > 2 * count) * (touched == 0))
    sides = xp.where(binds_first, xp.sum(binding * (levels == first_binding), axis=0), touched)
    return ranks, xp.where(is_superbasic, 0, sides)


def _each_level(function: Callable[..., Array], objectives: Objectives, *arguments: Array) -> Array:
    numbers = xp.arange(len(objectives.gains))
    return vmap(lambda number, *own: function(objectives[number], *own))(numbers, *arguments)


def _curves(curved: slice, curvatures: Array, basis: Basis, sides: PerNonbasic) -> _CurvedVariables:
    count = len(curvatures)
    owners = xp.min(xp.where(curvatures[:, curved] > 0, np.arange(count)[:, None], count), axis=0)
    places = basis.places[curved]
    columns = xp.minimum(places, basis.width - 1)
    is_superbasic = (places < basis.width) & (gather(sides, columns) == 0) & (owners < count)

    units = is_superbasic[:, None] & (columns[:, None] == np.arange(basis.width))
    following = vmap(basis.spread)(1.0 * units)[:, curved]
    system = (following * gather(curvatures[:, curved], xp.minimum(owners, count - 1))) @ following.T
    inverse = inverse_without_pivoting(system + xp.diag(1.0 * ~is_superbasic))  # its blocks are definite, and in order
    return _CurvedVariables(owners, columns, is_superbasic, curvatures, inverse)


def _motion(solution: Array, inputs: _Conditioned, moving: Moving) -> Array:
    """The solution's tangent."""
    _, product = jax.linearize(functools.partial(_conditions, inputs), solution)
    push = push_forward(lambda moved: _conditions(moved, solution), inputs, moving)
    solve = _solver(stop_gradient(inputs.active))

    def transposed(_: Callable, right: Array) -> Array:
        return jax.linear_transpose(solve, right)(right)[0]

    return -lax.custom_linear_solve(product, push, lambda _, right: solve(right), transposed)


def _conditions(inputs: _Conditioned, solution: Array) -> Array:
    """One for each nonbasic variable and then, with curves, one for each basic variable in each level."""
    active = inputs.active
    basis = active.basis
    stage = inputs.objectives.stage
    form = StandardForm(stage)
    point, multipliers = xp.split(solution, [basis.width])
    values = xp.append(point, stage.functions.rows(point))
    values, lower, upper = basis.by_place(xp.stack([values, form.lower, form.upper]))[:, : basis.width]
    offsets = values - xp.where(active.sides > 0, upper, xp.where(active.sides < 0, lower, 0))
    if active.curves is None:
        return offsets

    def costs(stage: Stage, multipliers: Array) -> WithSlacks:
        functions = stage.functions
        reduced = functions.gradient(point) + functions.jacobian(point).transposed_times(multipliers)
        return basis.by_place(xp.append(reduced, -multipliers))

    by_level = _each_level(costs, inputs.objectives, multipliers.reshape(-1, form.height))
    nonbasic, basic = xp.split(by_level, [basis.width], axis=1)
    is_owned = _owned(active.curves, basis.width)
    return xp.append(xp.where(xp.any(is_owned, axis=0), xp.sum(nonbasic * is_owned, axis=0), offsets), basic)


def _owned(curves: _CurvedVariables, width: int) -> Array:
    """`[levels, nonbasic]`: the superbasics that each level settles."""
    is_owner = curves.owners == np.arange(len(curves.curvatures))[:, None]
    return xp.any(is_owner[:, :, None] & _units(curves, width), axis=1)


def _units(curves: _CurvedVariables, width: int) -> Array:
    """`[curves, nonbasic]`: each superbasic's column."""
    return curves.is_superbasic[:, None] & (curves.columns[:, None] == np.arange(width))


def _solver(active: ActiveBasis) -> Callable[[Array], Array]:
    """The inverse of the conditions' Jacobian."""
    basis = active.basis
    curves = active.curves
    width = basis.width
    if curves is None:
        return lambda right: basis.spread(right)[:width]
    is_owned = _owned(curves, width)
    is_superbasic = xp.any(is_owned, axis=0)
    units = 1.0 * _units(curves, width)

    def nonbasic_costs(moves: PerNonbasic, basic_costs: Array) -> Array:
        """`[levels, nonbasic]`, when the nonbasic variables move and the basic ones are to have given reduced costs."""
        bent = xp.pad(curves.curvatures * basis.spread(moves)[:width], ((0, 0), (0, len(basis.tableau))))
        return vmap(basis.reduced)(bent) - basic_costs @ basis.tableau

    def solve(right: Array) -> Array:
        wanted, basic_costs = xp.split(right, [width])
        basic_costs = basic_costs.reshape(len(is_owned), -1)
        moves = xp.where(is_superbasic, 0, wanted)
        unmet = wanted - xp.sum(nonbasic_costs(moves, basic_costs) * is_owned, axis=0)
        moves = moves + (curves.inverse @ (units @ unmet)) @ units
        costs = basis.by_number(xp.concatenate([nonbasic_costs(moves, basic_costs), basic_costs], axis=1))
        return xp.append(basis.spread(moves)[:width], -costs[:, width:])

    return solve
