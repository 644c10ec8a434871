"""The extensive form's table, from the scenarios' unfolded tables. Each of their numbers has a leading axis."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import Numbers
from .._base.indexing import gather
from .._base.trees import replace
from .._model.expressions import Expression, Repeated, SparseAffine, as_sparse
from .._model.memberships import Membership, Piecewise, TracedCurve
from .._model.sparsity import Pattern, Triplets
from .._model.table import Table
from .tiling import Tiling


def tiled_table(tables: Table, tiling: Tiling) -> Table:
    """A shared variable keeps every scenario's bounds."""
    count = len(tiling.shared)
    highest = jnp.max(tables.lower[:, tiling.shared], axis=0)
    lowest = jnp.min(tables.upper[:, tiling.shared], axis=0)

    def per_variable(numbers: Array, shared: Array) -> Array:
        return jnp.append(shared, gather(numbers.reshape(-1), tiling.variable_sources[count:]))

    def per_constraint(numbers: Array, crossings: Array) -> Array:
        return gather(jnp.append(numbers, crossings), tiling.constraint_sources)

    per_goal = "target", "lower_limit", "upper_limit", "weight", "minimum"
    return Table(
        lower=per_variable(tables.lower, jnp.where(highest > lowest, lowest, highest)),
        upper=per_variable(tables.upper, lowest),
        start=per_variable(tables.start, tables.start[0, tiling.shared]),
        **{field: gather(getattr(tables, field).reshape(-1), tiling.goal_sources) for field in per_goal},
        curves=tuple(_curve(curve, tiling, family) for family, curve in enumerate(tables.curves)),
        constraint_lower=per_constraint(tables.constraint_lower, jnp.full(count, -jnp.inf)),
        constraint_upper=per_constraint(tables.constraint_upper, lowest - highest),
        expressions=_expressions(tables, tiling),
        invalid=jnp.any(tables.invalid),
        structure=tiling.structure(),
    )


def _curve(curves: Membership, tiling: Tiling, family: int) -> Membership:
    """One family's curves, in the order of its members."""
    members = tiling.own.members(family)
    sources = np.argsort(tiling.places[:, members].reshape(-1))  # in `[scenarios, members]`
    if isinstance(curves, TracedCurve):
        goals = sources[:: curves.goal_size] // curves.goal_size
        stacked = jax.tree.map(lambda *each: jnp.stack(each, axis=1), *curves.constants)
        constants = jax.tree.map(lambda each: each.reshape(-1, *each.shape[2:])[goals], stacked)
        return replace(curves, constants=(constants,), stacked_goals=len(goals))
    if isinstance(curves, Piecewise):
        return jax.tree.map(lambda points: points[sources // len(members)], curves)
    return jax.tree.map(lambda parameters: gather(parameters.reshape(-1), sources), curves)


def _expressions(tables: Table, tiling: Tiling) -> tuple[Expression, ...]:
    """Neighbouring affine rows make one matrix. The crossings are among them, with no entries."""
    entries, offsets = _affine_parts(tables, tiling)
    nonlinear = {int(tiling.places[0, run.values.start]): run for run in tiling.runs if run.nonlinear is not None}
    ends = {first + tiling.scenarios * len(run.values) for first, run in nonlinear.items()}
    expressions: list[Expression] = []
    for first, end in itertools.pairwise(sorted({0, tiling.height, *nonlinear, *ends})):
        if first in nonlinear and (number := nonlinear[first].nonlinear) is not None:
            size = len(nonlinear[first].values)
            expressions.append(Repeated.at(tables.smooth_expressions[number], size, tiling.columns, tiling.width))
            continue
        own = entries.where((entries.rows >= first) & (entries.rows < end)).moved(rows=-first)
        expressions.append(SparseAffine.of(own, (end - first, tiling.width), offsets[first:end]))
    return tuple(expressions)


def _affine_parts(tables: Table, tiling: Tiling) -> tuple[Triplets, Array]:
    """Every affine expression's entries, and an offset for every value."""
    parts = []
    offsets = []
    first = 0
    for expression, size in zip(tables.smooth_expressions, tiling.sizes, strict=True):
        if expression.is_affine:
            matrices = jax.vmap(functools.partial(as_sparse, width=tiling.columns.shape[1]))(expression)
            parts.append(_placed(matrices.values, matrices.pattern, tiling, first))
        offsets.append(matrices.offset if expression.is_affine else jnp.zeros((tiling.scenarios, size)))
        first += size
    sources = np.argsort(np.append(tiling.places, tiling.crossings))
    return Triplets.joined(parts), gather(jnp.append(jnp.hstack(offsets), np.zeros(len(tiling.shared))), sources)


def _placed(values: Numbers, pattern: Pattern, tiling: Tiling, first: int) -> Triplets:
    rows = tiling.places[:, first + pattern.rows]
    return Triplets(rows.reshape(-1), tiling.columns[:, pattern.columns].reshape(-1), values.reshape(-1))
