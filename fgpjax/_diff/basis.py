"""Derivative of the lexicographic optimum, from its final basis, with nothing large left to factorise.

Nonbasic variables follow their bounds, and basic ones follow them. A superbasic variable has no bound to follow. It
keeps its reduced gradient at 0 in the first level that curves in it, which is a system no larger than the number of
curves. All of this holds only at a regular vertex, which is not degenerate. Elsewhere `kkt` must be used.

The unknowns are the point and, if there are curves, each level's multipliers, as one vector.
"""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jax import Array, lax

from .._base.arrays import Flag, PerVariable, Scalar
from .._base.backend import stop_gradient, xp
from .._base.indexing import gather
from .._base.loops import fori_loop, vmap
from .._base.trees import pytree, take
from .._engines.simplex.tableau import Basis, PerNonbasic, StandardForm, WithSlacks
from .._jax.derivatives import Moving, push_forward, with_rule
from .._problem.levels import Objectives
from .._problem.stage import Result, Stage
from .kkt import TOUCHING

_UNLINKED = 1e-9  # a slope this small is rounding


@pytree
class _CurvedVariables:
    """The curved variables at the optimum, each with the first objective that curves in it."""

    owners: Array  # [curves]: the number of levels, for one that has none
    columns: Array  # [curves]: the place of one that is superbasic
    is_superbasic: Array  # [curves]
    curvatures: Array  # [levels, variables]
    system: Array  # [curves, curves]: how each superbasic's reduced gradient moves with each superbasic


@pytree
class _Vertex:
    objectives: Objectives
    basis: Basis
    sides: PerNonbasic  # -1 on the lower bound, 1 on the upper, or 0
    curves: _CurvedVariables | None


class BasisDerivative:
    """A lexicographic optimum, ready to be differentiated."""

    def __init__(self, objectives: Objectives, basis: Basis, results: Result) -> None:
        objectives = stop_gradient(objectives)
        form = StandardForm(objectives.stage)
        point = results.point[-1]
        values = xp.append(point, objectives.stage.functions.rows(point))
        on_lower = basis.by_place(values - form.lower <= TOUCHING)
        on_upper = basis.by_place(form.upper - values <= TOUCHING)
        reduced_costs = basis.by_place(_first_reduced_costs(results))
        sides = xp.where(on_upper & ~(on_lower & (reduced_costs >= 0)), 1, xp.where(on_lower, -1, 0))

        self.basis = basis
        self.sides, basic_sides = xp.split(sides, [basis.width])
        self.curves = (
            None if objectives.stage.functions.linear_objective else _curves(objectives, basis, self.sides, results)
        )
        self.solution = point if self.curves is None else xp.append(point, results.multipliers)
        self.is_regular = xp.all(basic_sides == 0) & _is_determined(self.sides, self.curves)

    def follow(self, objectives: Objectives) -> PerVariable:
        """The point, as a differentiable function of the levels."""
        inputs = _Vertex(objectives, self.basis, self.sides, self.curves)
        return with_rule(_motion, self.solution, inputs)[: self.basis.width]


def _first_reduced_costs(results: Result) -> WithSlacks:
    """Each variable's reduced cost in the first level that gives it one. It says which of two equal bounds binds."""
    reduced_costs = xp.concatenate([results.reduced_gradient, -results.multipliers], axis=1)
    return functools.reduce(lambda first, later: xp.where(first == 0, later, first), reduced_costs)


def _each_level(function: Callable[..., Array], objectives: Objectives, *arguments: Array) -> Array:
    numbers = xp.arange(len(objectives.gains))
    return vmap(lambda number, *own: function(objectives[number], *own))(numbers, *arguments)


def _curves(objectives: Objectives, basis: Basis, sides: PerNonbasic, results: Result) -> _CurvedVariables:
    def curvature(stage: Stage, point: PerVariable, multipliers: Array) -> PerVariable:
        return stage.functions.curvature(point, multipliers)

    curved = objectives.stage.functions.curved_variables
    curvatures = _each_level(curvature, objectives, results.point, results.multipliers)
    count = len(curvatures)
    owners = xp.min(xp.where(curvatures[:, curved] > 0, np.arange(count)[:, None], count), axis=0)
    places = basis.places[curved]
    columns = xp.minimum(places, basis.width - 1)
    is_superbasic = (places < basis.width) & (gather(sides, columns) == 0) & (owners < count)

    units = is_superbasic[:, None] & (columns[:, None] == np.arange(basis.width))
    following = vmap(basis.spread)(1.0 * units)[:, curved]
    system = (following * gather(curvatures[:, curved], xp.minimum(owners, count - 1))) @ following.T
    return _CurvedVariables(owners, columns, is_superbasic, curvatures, system + xp.diag(1.0 * ~is_superbasic))


def _is_determined(sides: PerNonbasic, curves: _CurvedVariables | None) -> Flag:
    """Whether every nonbasic variable has a bound or a curve to follow, and no later curve moves an earlier one."""
    if curves is None:
        return xp.all(sides != 0)
    is_later = curves.owners[:, None] < curves.owners
    is_in_order = xp.all(~is_later | (xp.abs(curves.system) <= _UNLINKED * xp.diag(curves.system)[:, None]))
    return is_in_order & (xp.sum(sides == 0) == xp.sum(curves.is_superbasic))


def _motion(solution: Array, inputs: _Vertex, moving: Moving) -> Array:
    """The solution's tangent."""
    _, product = jax.linearize(functools.partial(_conditions, inputs), solution)
    push = push_forward(lambda moved: _conditions(moved, solution), inputs, moving)
    solve = _solver(stop_gradient(inputs))

    def transposed(_: Callable, right: Array) -> Array:
        return jax.linear_transpose(solve, right)(right)[0]

    return -lax.custom_linear_solve(product, push, lambda _, right: solve(right), transposed)


def _conditions(inputs: _Vertex, solution: Array) -> Array:
    """One for each nonbasic variable and then, with curves, one for each basic variable in each level."""
    basis = inputs.basis
    stage = inputs.objectives.stage
    form = StandardForm(stage)
    point, multipliers = xp.split(solution, [basis.width])
    values = xp.append(point, stage.functions.rows(point))
    values, lower, upper = basis.by_place(xp.stack([values, form.lower, form.upper]))[:, : basis.width]
    offsets = values - xp.where(inputs.sides > 0, upper, xp.where(inputs.sides < 0, lower, 0))
    if inputs.curves is None:
        return offsets

    def costs(stage: Stage, multipliers: Array) -> WithSlacks:
        functions = stage.functions
        reduced = functions.gradient(point) + functions.jacobian(point).transposed_times(multipliers)
        return basis.by_place(xp.append(reduced, -multipliers))

    by_level = _each_level(costs, inputs.objectives, multipliers.reshape(-1, form.height))
    nonbasic, basic = xp.split(by_level, [basis.width], axis=1)
    is_owned = _owned(inputs.curves, basis.width)
    return xp.append(xp.where(xp.any(is_owned, axis=0), xp.sum(nonbasic * is_owned, axis=0), offsets), basic)


def _owned(curves: _CurvedVariables, width: int) -> Array:
    """`[levels, nonbasic]`: the superbasics that each level settles."""
    is_owner = curves.owners == np.arange(len(curves.curvatures))[:, None]
    return xp.any(is_owner[:, :, None] & _units(curves, width), axis=1)


def _units(curves: _CurvedVariables, width: int) -> Array:
    """`[curves, nonbasic]`: each superbasic's column."""
    return curves.is_superbasic[:, None] & (curves.columns[:, None] == np.arange(width))


def _solver(inputs: _Vertex) -> Callable[[Array], Array]:
    """The inverse of the conditions' Jacobian."""
    basis = inputs.basis
    curves = inputs.curves
    width = basis.width
    if curves is None:
        return lambda right: basis.spread(right)[:width]
    is_owned = _owned(curves, width)
    is_superbasic = xp.any(is_owned, axis=0)
    units = 1.0 * _units(curves, width)
    inverse = _inverse(curves.system)

    def nonbasic_costs(moves: PerNonbasic, basic_costs: Array) -> Array:
        """`[levels, nonbasic]`, when the nonbasic variables move and the basic ones are to have given reduced costs."""
        bent = xp.pad(curves.curvatures * basis.spread(moves)[:width], ((0, 0), (0, len(basis.tableau))))
        return vmap(basis.reduced)(bent) - basic_costs @ basis.tableau

    def solve(right: Array) -> Array:
        wanted, basic_costs = xp.split(right, [width])
        basic_costs = basic_costs.reshape(len(is_owned), -1)
        moves = xp.where(is_superbasic, 0, wanted)
        unmet = wanted - xp.sum(nonbasic_costs(moves, basic_costs) * is_owned, axis=0)
        moves = moves + (inverse @ (units @ unmet)) @ units
        costs = basis.by_number(xp.concatenate([nonbasic_costs(moves, basic_costs), basic_costs], axis=1))
        return xp.append(basis.spread(moves)[:width], -costs[:, width:])

    return solve


def _inverse(matrix: Array) -> Array:
    """By Gauss-Jordan elimination, which needs no pivoting on blocks that are positive definite and in order."""
    size = len(matrix)

    def eliminate(index: Scalar, both: Array) -> Array:
        row = take(both, index) / both[index, index]
        return xp.where((np.arange(size) == index)[:, None], row, both - both[:, index, None] * row)

    return fori_loop(0, size, eliminate, xp.hstack([matrix, xp.eye(size)]))[:, size:]
