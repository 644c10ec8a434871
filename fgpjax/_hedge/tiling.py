"""Where each scenario's variables and values go in the extensive form.

Its table is in epigraph form, and keeps that form's order. The columns are the user's variables, helpers and kinks. The
rows are the goals, the user's constraints, the helpers' and the gaps. Within each, one scenario follows another.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.indexing import gather
from .._base.trees import replace
from .._model.custom_memberships import TracedCurve
from .._model.expressions import DenseAffine, FlatExpression, Function, Repeated, SparseAffine, as_sparse
from .._model.memberships import Membership, Piecewise
from .._model.numbers import Pieces
from .._model.sparsity import Pattern, Triplets, find_pattern
from .._model.structure import ABSENT, NO_TRUE_VALUE, AtomVariables, Epigraph, Helpers, Structure
from .._model.table import Part, Table
from .._sweep.build import Built


class Tiling:
    """Made from one scenario's table in epigraph form, whose numbers play no part.

    Attributes:
        columns: `[scenarios, variables]`.
        places: `[scenarios, values]`, among the expressions' values.
        crossings: those of further rows, one for each shared variable, which hold if its bounds can all be met.
        slices: where each expression's values are, in one scenario.
        nonlinear: the same for the nonlinear expressions alone, by their numbers.
    """

    def __init__(self, table: Table, is_shared: np.ndarray, scenarios: int) -> None:
        self.own = own = table.structure
        self.scenarios = scenarios
        self.shared = np.flatnonzero(is_shared)
        self.goals = len(own.level)
        self.slices = table.slices
        self.nonlinear = {
            number: self.slices[number] for number, each in enumerate(table.expressions) if not each.is_affine
        }
        self.columns = self._columns(is_shared)
        self.width = int(self.columns.max()) + 1

        count = len(own.rounded)
        self.users_values = count - own.hidden_constraints
        gaps = 0 if own.epigraph is None else own.epigraph.gaps
        cuts = {0, self.goals, self.users_values, count - gaps, count}  # between the pieces that are repeated
        cuts |= {end for part in self.nonlinear.values() for end in (part.start, part.stop)}
        self.crossings = scenarios * self.users_values + np.arange(len(self.shared))
        self.places = np.hstack([self._places(start, stop) for start, stop in itertools.pairwise(sorted(cuts))])
        self.height = self.places.size + len(self.shared)

    def _columns(self, is_shared: np.ndarray) -> np.ndarray:
        own = self.own
        kinks = 0 if own.epigraph is None else len(own.epigraph.options)
        width = len(own.integer)
        columns = np.empty((self.scenarios, width), int)
        columns[:, self.shared] = np.arange(len(self.shared))
        first = len(self.shared)
        for group in (
            np.flatnonzero(~is_shared),
            np.arange(len(is_shared), width - kinks),
            np.arange(width - kinks, width),
        ):
            columns[:, group] = first + np.arange(self.scenarios * len(group)).reshape(self.scenarios, len(group))
            first += self.scenarios * len(group)
        return columns

    def _places(self, start: int, stop: int) -> np.ndarray:
        first = self.scenarios * start + len(self.shared) * (start >= self.users_values)
        return first + np.arange(self.scenarios * (stop - start)).reshape(self.scenarios, -1)

    @property
    def goal_sources(self) -> np.ndarray:
        """For each goal, where it is in `[scenarios, goals]` laid flat."""
        return np.argsort(self.places[:, : self.goals].reshape(-1))

    @property
    def constraint_sources(self) -> np.ndarray:
        """The same for the constraints, with the crossings after all those."""
        return np.argsort(np.append(self.places[:, self.goals :], self.crossings))

    @property
    def variable_sources(self) -> np.ndarray:
        """The same for the variables. A shared one is the first scenario's."""
        return np.unique(self.columns, return_index=True)[1]

    def structure(self) -> Structure:
        own = self.own
        goals = self.goal_sources % self.goals
        per_goal = "level", "guards_below", "guards_above", "crisp", "is_open", "soft", "family"
        rounded = np.full(self.height, own.rounded.any())
        rounded[self.places] = own.rounded
        return replace(
            own,
            **{field: getattr(own, field)[goals] for field in per_goal},
            integer=own.integer[self.variable_sources % len(own.integer)],
            rounded=rounded,
            shared_variables=len(self.shared),
            epigraph=None if own.epigraph is None else self._epigraph(own.epigraph),
            helpers=None if own.helpers is None else self._helpers(own.helpers),
            atoms=None if own.atoms is None else self._atoms(own.atoms),
        )

    def _atoms(self, own: AtomVariables) -> AtomVariables:
        rows = self.places[:, self.goals :] - self.scenarios * self.goals

        def tiled(places: np.ndarray, numbers: np.ndarray) -> np.ndarray:
            return np.where(numbers == ABSENT, ABSENT, places[:, numbers]).reshape(-1)

        return replace(
            own,
            **{field: tiled(self.columns, getattr(own, field)) for field in ("variables", "divisors", "cleared_by")},
            **{field: tiled(rows, getattr(own, field)) for field in ("definitions", "rows", "cleared")},
            kinds=np.tile(own.kinds, self.scenarios),
            owners=tiled(self.places, own.owners),
        )

    def _epigraph(self, own: Epigraph) -> Epigraph:
        return Epigraph(
            options=np.tile(own.options, self.scenarios),
            is_exact=np.tile(own.is_exact, self.scenarios),
            first_owner=self.places[:, own.first_owner].reshape(-1),
            end_of_owners=self.places[:, own.end_of_owners - 1].reshape(-1) + 1,
            depth=own.depth,
        )

    def _helpers(self, own: Helpers) -> Helpers:
        rows = self.places[:, self.goals :] - self.scenarios * self.goals
        in_order = np.argsort(self.places[:, self.users_values : self.users_values + len(own.owners)].reshape(-1))
        true_values = np.full((self.scenarios, self.goals), NO_TRUE_VALUE)
        has_true_value = own.true_values != NO_TRUE_VALUE
        true_values[:, has_true_value] = rows[:, own.true_values[has_true_value]]
        return Helpers(
            variables=self.scenarios * own.variables,
            owners=self.places[:, own.owners].reshape(-1)[in_order],
            spreads=self.columns[:, own.spreads].reshape(-1),
            heads=rows[:, own.heads].reshape(-1),
            tails=rows[:, own.tails].reshape(-1),
            cone_of_tail=(len(own.heads) * np.arange(self.scenarios)[:, None] + own.cone_of_tail).reshape(-1),
            excesses=self.columns[:, own.excesses].reshape(-1),
            thresholds=self.columns[:, own.thresholds].reshape(-1),
            may_be_underrated=own.may_be_underrated[self.goal_sources % self.goals],
            true_values=true_values.reshape(-1)[self.goal_sources],
        )


# The extensive form's table, from the scenarios' tables in epigraph form. Each of their numbers has a leading axis.


def tiled_table(tables: Table, tiling: Tiling) -> Table:
    """A shared variable keeps every scenario's bounds."""
    count = len(tiling.shared)
    highest = jnp.max(tables.lower[:, tiling.shared], axis=0)
    lowest = jnp.min(tables.upper[:, tiling.shared], axis=0)

    def per_variable(numbers: Array, shared: Array) -> Array:
        return jnp.append(shared, gather(numbers.reshape(-1), tiling.variable_sources[count:]))

    def per_constraint(numbers: Array, crossings: Array) -> Array:
        return gather(jnp.append(numbers, crossings), tiling.constraint_sources)

    def per_goal(numbers: Array) -> Array:
        return gather(numbers.reshape(-1), tiling.goal_sources)

    of_goals = "target", "lower_limit", "upper_limit", "weight", "minimum", "side_weights"
    return Table(
        lower=per_variable(tables.lower, jnp.where(highest > lowest, lowest, highest)),
        upper=per_variable(tables.upper, lowest),
        start=per_variable(tables.start, tables.start[0, tiling.shared]),
        **{field: jax.tree.map(per_goal, getattr(tables, field)) for field in of_goals},
        curves=tuple(_curve(curve, tiling, family) for family, curve in enumerate(tables.curves)),
        constraint_lower=per_constraint(tables.constraint_lower, jnp.full(count, -jnp.inf)),
        constraint_upper=per_constraint(tables.constraint_upper, lowest - highest),
        expressions=_expressions(tables, tiling),
        invalid=jnp.any(tables.invalid),
        structure=tiling.structure(),
        atom_numbers=jax.tree.map(jnp.ravel, tables.atom_numbers),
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


def _expressions(tables: Table, tiling: Tiling) -> tuple[FlatExpression, ...]:
    """Neighbouring affine rows make one matrix. The crossings are among them, with no entries."""
    entries, offsets = _affine_parts(tables, tiling)
    nonlinear = {int(tiling.places[0, part.start]): number for number, part in tiling.nonlinear.items()}
    ends = {int(tiling.places[-1, part.stop - 1]) + 1 for part in tiling.nonlinear.values()}
    expressions: list[FlatExpression] = []
    for first, end in itertools.pairwise(sorted({0, tiling.height, *nonlinear, *ends})):
        if first in nonlinear:
            function = tables.smooth_expressions[nonlinear[first]]
            expressions.append(Repeated.at(function, (end - first) // tiling.scenarios, tiling.columns, tiling.width))
            continue
        own = entries.where((entries.rows >= first) & (entries.rows < end)).moved(rows=-first)
        expressions.append(SparseAffine.of(own, (end - first, tiling.width), offsets[first:end]))
    return tuple(expressions)


def _affine_parts(tables: Table, tiling: Tiling) -> tuple[Triplets, Array]:
    """Every affine expression's entries, and an offset for every value."""
    parts = []
    offsets = []
    for expression, own in zip(tables.smooth_expressions, tiling.slices, strict=True):
        places = tiling.places[:, own]
        if expression.is_affine:
            matrices = jax.vmap(functools.partial(as_sparse, width=tiling.columns.shape[1]))(expression)
            rows = places[:, matrices.pattern.rows]
            columns = tiling.columns[:, matrices.pattern.columns]
            parts.append(Triplets(rows.reshape(-1), columns.reshape(-1), matrices.values.reshape(-1)))
        offsets.append(matrices.offset if expression.is_affine else jnp.zeros(places.shape))
    sources = np.argsort(np.append(tiling.places, tiling.crossings))
    return Triplets.joined(parts), gather(jnp.append(jnp.hstack(offsets), np.zeros(len(tiling.shared))), sources)


# Leave out of a scenario's small matrices the entries that are always 0, before they are repeated a thousand times.


def known_patterns(built: Built) -> tuple[Pattern | None, ...]:
    """For each dense matrix, where its numbers are not known to be 0."""
    known = built.problem.program.known_outputs(built.constants)
    shapes, structure = jax.tree.flatten(built.shapes)
    marks = [
        np.broadcast_to(True, shape.shape) if value is None else value != 0
        for value, shape in zip(known, shapes, strict=True)
    ]
    table = jax.tree.unflatten(structure, marks).table
    return tuple(_pattern(each.matrix) if isinstance(each, DenseAffine) else None for each in table.expressions)


def _pattern(marks: object) -> Pattern:
    matrix = np.concatenate([np.asarray(part) for part in (marks.parts if isinstance(marks, Pieces) else [marks])])
    rows, columns = np.nonzero(matrix)
    return Pattern(rows, columns, (len(matrix), matrix.shape[1]))


def thinned(table: Table, patterns: tuple[Pattern | None, ...]) -> Table:
    pairs = zip(table.expressions, patterns, strict=True)
    return replace(table, expressions=tuple(_thinned(each, pattern, len(table.lower)) for each, pattern in pairs))


def _thinned(expression: Part, pattern: Pattern | None, width: int) -> Part:
    if isinstance(expression, DenseAffine) and pattern is not None:
        values = gather(jnp.ravel(expression.matrix), pattern.rows * width + pattern.columns)
        return SparseAffine(values, expression.offset, pattern)
    if isinstance(expression, Function) and expression.pattern is None:
        return replace(expression, pattern=find_pattern(expression, expression.size, width))
    return expression
