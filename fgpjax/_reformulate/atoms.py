"""Write a decomposed function with helpers and hidden rows.

| atom | becomes |
| --- | --- |
| a curve | a variable that equals its argument, and enters rows through the curve |
| a norm | a variable in a second-order cone |
| `t = logsumexp(a)` | a variable, with the row `sum(exp(a - t)) <= 1` |
| a ratio that is only bounded | a variable `d` for its denominator, and the linear row `numerator >= bound * d` |
| any other ratio | variables for its numerator, its denominator and itself |

A function that its traced numbers leave not convex still has a local solve, for which every row must be exact. There
a norm gives way to the root of its squares, and the row of a `logsumexp` is an equality.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from .._base.arrays import Flag, Numbers, root_or_zero
from .._base.backend import stop_gradient, xp
from .._base.indexing import at, segment_sum
from .._jax.atoms import Atom
from .._model.atoms.curvature import Context, Curvature
from .._model.atoms.decomposition import Decomposed
from .._model.atoms.graph import NONE, Editor, Graph, Role, times_rows
from .._model.atoms.rewrites import without_idle_atoms
from .._model.expressions import SparseAffine
from .._model.sparsity import Triplets
from .._model.table import Table
from .._problem.stage import Interval


class Lowered(NamedTuple):
    """A graph with only the atoms that an engine knows."""

    graph: Graph
    faults: Numbers | bool = False  # per column, as in `Curvature`
    bounds: Interval | None = None  # of its values, if those have changed

    @property
    def is_invalid(self) -> Flag:
        return xp.any(self.graph.offset[np.flatnonzero(self.graph.anatomy.roles == Role.CHECK)] == 0)


def lowered(part: Decomposed, table: Table, own: slice) -> Lowered:
    """`own` is where its values are, among the table's."""
    graph = part.graph
    if part.is_ratio:
        graph = _with_positive_denominators(graph, table)
        return _cleared(graph, table, own) if part.is_cleared else Lowered(_with_ratio_variables(graph))
    if part.is_sure:
        return Lowered(without_idle_atoms(_with_totals(_with_cones(graph, part, is_convex=True), part)))
    faults = Curvature(stop_gradient(graph), _setting(table, own, graph)).faults()
    graph = _with_totals(_with_cones(graph, part, is_convex=~xp.any(faults)), part)
    # Cones and totals have removed some atoms. Any fault of theirs is kept on the last column, which is a new helper.
    is_kept = (graph.depths() > 0) | (graph.anatomy.kinds == NONE)
    faults = xp.pad(faults, (0, len(is_kept) - len(faults)))
    kept = at(faults[np.flatnonzero(is_kept)])[-1].max(xp.any(faults & ~is_kept))
    return Lowered(without_idle_atoms(graph), kept)


def _setting(table: Table, own: slice, graph: Graph) -> Context:
    width = graph.anatomy.width
    up = xp.append(table.structure.guards_below, xp.isfinite(table.constraint_lower))
    down = xp.append(table.structure.guards_above, xp.isfinite(table.constraint_upper))
    return stop_gradient(Context(table.lower[:width], table.upper[:width], up[own], down[own]))


def least_arguments(graph: Graph, table: Table) -> Array:
    """Per column, its variable's lower bound: 0 where a curve is not defined, or not convex, under that.

    A curve that no value depends on with these numbers restricts nothing. Nor does a power that is defined throughout.
    """
    kinds = graph.anatomy.kinds
    least = np.where(kinds == Atom.DENOMINATOR, 0, -np.inf)
    if not np.isin(kinds, (Atom.POWER, Atom.LOG, Atom.ENTROPY)).any():
        return xp.asarray(least)
    curvature = Curvature(stop_gradient(graph), _setting(table, slice(0), graph))
    is_one_sided = curvature.has_domain | (curvature.needs_sign & ~curvature.may_be_negative)
    return xp.where(is_one_sided & curvature.is_used, 0, least)


def _with_cones(graph: Graph, part: Decomposed, *, is_convex: Flag | bool) -> Graph:
    anatomy = graph.anatomy
    norms = anatomy.columns(Atom.NORM)
    if not len(norms):
        return graph
    arguments = anatomy.row_of(Role.ARGUMENT)
    sums = arguments[norms]
    is_user = graph.entry_kinds == Atom.NORM
    is_in_sum = np.isin(graph.entries.rows, sums)
    editor = Editor(graph, kept=~is_user & ~is_in_sum)
    editor.kinds[norms] = Atom.POWER
    spreads = editor.add_atoms(Atom.HELPER, len(norms))
    users = graph.entries.where(is_user)
    editor.add_entries(users.rows, spreads[np.searchsorted(norms, users.columns)], users.values * is_convex)
    if not part.is_sure:
        for rows, columns, values in (users, graph.entries.where(is_in_sum)):
            editor.add_entries(rows, columns, xp.where(is_convex, 0, values))

    squares = graph.entries.with_rows(sums)
    squares = squares.where(anatomy.kinds[squares.columns] != NONE)
    roots = root_or_zero(squares.values)
    insides = arguments[squares.columns]
    tails = times_rows(graph.entries.with_rows(insides), roots)
    tail_rows = editor.add_rows(Role.TAIL, spreads[squares.rows], tails, roots * graph.offset[insides])
    has_constant = part.has_constants[sums]
    constants = editor.add_rows(Role.TAIL, spreads[has_constant], None, root_or_zero(graph.offset[sums[has_constant]]))

    # The solver mixes a cone's head and its tails, so each has a zero wherever the other has an entry.
    heads = editor.add_rows(Role.HEAD, spreads, None)
    editor.add_entries(heads, spreads, 1.0)
    editor.add_entries(heads[squares.rows[tails.rows]], tails.columns, 0.0)
    all_tails = np.append(tail_rows, constants)
    editor.add_entries(all_tails, editor.owners[all_tails], 0.0)
    return editor.finished()


def _with_totals(graph: Graph, part: Decomposed) -> Graph:
    """A constant in the sum is one more exponential, of 0."""
    anatomy = graph.anatomy
    logs = anatomy.columns(Atom.LOGSUMEXP)
    if not len(logs):
        return graph
    arguments = anatomy.row_of(Role.ARGUMENT)
    sums = arguments[logs]
    terms = graph.entries.with_rows(sums)
    insides = arguments[terms.columns]
    has_constant = np.flatnonzero(part.has_constants[sums])
    own_log = np.append(terms.rows, has_constant)

    editor = Editor(graph, kept=~np.isin(graph.entries.rows, sums))
    editor.kinds[logs] = Atom.HELPER
    editor.roles[sums] = Role.TOTAL
    editor.offset = at(editor.offset)[sums].set(-1.0)
    shares = editor.add_atoms(Atom.EXP, len(own_log))
    editor.add_entries(sums[own_log], shares, xp.append(terms.values, graph.offset[sums[has_constant]]))
    offset = xp.pad(graph.offset[insides], (0, len(has_constant)))
    rows = editor.add_rows(Role.ARGUMENT, shares, graph.entries.with_rows(insides), offset)
    editor.add_entries(rows, logs[own_log], -1.0)
    return editor.finished()


# Ratios.


def _denominators_of(graph: Graph, quotients: np.ndarray) -> np.ndarray:
    return graph.entries.with_rows(graph.anatomy.row_of(Role.SECOND)[quotients]).columns


def _with_positive_denominators(graph: Graph, table: Table) -> Graph:
    """Change the sign above and below the line where the bounds, or else the start, make the denominator negative."""
    anatomy = graph.anatomy
    arguments = anatomy.row_of(Role.ARGUMENT)
    quotients = anatomy.columns(Atom.QUOTIENT)
    denominators = arguments[_denominators_of(graph, quotients)]
    known, lower, upper, start = stop_gradient((graph, table.lower, table.upper, table.start))
    rows, columns, values = known.entries.with_rows(denominators)

    def total(if_rising: Numbers, if_falling: Numbers) -> Array:
        terms = xp.where(values == 0, 0, values * xp.where(values > 0, if_rising[columns], if_falling[columns]))
        return segment_sum(terms, rows, len(denominators)) + known.offset[denominators]

    is_negative = (total(lower, upper) < 0) & ((total(upper, lower) <= 0) | (total(start, start) < 0))
    signs = xp.where(is_negative, -1.0, 1.0)
    factors = at(xp.ones(len(anatomy.roles)))[np.append(denominators, arguments[quotients])].set(xp.tile(signs, 2))
    matrix = graph.matrix
    return Graph(
        SparseAffine(matrix.values * factors[matrix.pattern.rows], matrix.offset * factors, matrix.pattern), anatomy
    )


def _with_ratio_variables(graph: Graph) -> Graph:
    """A goal's own rows are then linear."""
    is_user = graph.entry_kinds == Atom.QUOTIENT
    users = graph.entries.where(is_user)
    editor = Editor(graph, kept=~is_user)
    ratios = editor.add_atoms(Atom.RATIO, len(users.rows))
    editor.add_entries(users.rows, ratios, 1.0)
    editor.add_entries(editor.add_rows(Role.ARGUMENT, ratios, None), users.columns, 1.0)
    return editor.finished()


def _cleared(graph: Graph, table: Table, own: slice) -> Lowered:
    """Each value that is a ratio becomes the row of its lower bound, and a hidden row is that of its upper."""
    constraints = slice(own.start - len(table.target), own.stop - len(table.target))
    bounds = Interval(table.constraint_lower[constraints], table.constraint_upper[constraints])
    is_user = graph.entry_kinds == Atom.QUOTIENT
    values, quotients, _ = graph.entries.where(is_user)
    numerators = graph.anatomy.row_of(Role.ARGUMENT)[quotients]
    denominators = _denominators_of(graph, quotients)

    def row_of(bound: Array, sign: float) -> tuple[Triplets, Array]:
        """One of no bound is all zeros."""
        signs = xp.where(xp.isfinite(bound), sign, 0)
        factors = signs * (graph.offset[values] - xp.where(xp.isfinite(bound), bound, 0))
        parts = (
            times_rows(graph.entries.with_rows(numerators), signs),
            Triplets(np.arange(len(values)), denominators, factors),
        )
        return Triplets.joined(parts), signs * graph.offset[numerators]

    editor = Editor(graph, kept=~is_user)
    entries, offset = row_of(bounds.lower[values], 1.0)
    editor.entries.append(entries._replace(rows=values[entries.rows]))
    editor.offset = at(editor.offset)[values].set(offset)
    editor.add_rows(Role.CLEARED, denominators, *row_of(bounds.upper[values], -1.0))
    lower = at(bounds.lower)[values].set(xp.where(xp.isfinite(bounds.lower[values]), 0, -np.inf))
    return Lowered(without_idle_atoms(editor.finished()), bounds=Interval(lower, at(bounds.upper)[values].set(np.inf)))
