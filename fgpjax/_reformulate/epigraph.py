"""Make a table's kinks and other atoms into further variables and constraints. Neither shows in a result."""

import itertools
from typing import NamedTuple

import numpy as np

from .._base.arrays import Numbers
from .._base.backend import stop_gradient, xp
from .._base.indexing import at
from .._base.loops import vmap
from .._base.trees import fields_of, replace
from .._jax.atoms import Atom
from .._model.atoms.decomposition import Decomposed
from .._model.atoms.graph import KINKS, NONE, Role
from .._model.expressions import Expression, Placed, SparseAffine, as_sparse
from .._model.kinks import Kinked, KinkList
from .._model.sparsity import Triplets
from .._model.structure import ABSENT, NO_TRUE_VALUE, AtomVariables, Epigraph, Helpers
from .._model.table import AtomNumbers, Part, Table
from .._model.uncertain.forms import UncertainRows
from .._problem.record import HAIR
from .atoms import least_arguments, lowered
from .robust import robust_counterpart

_AT_LEAST_ZERO = Role.CUT, Role.CLEARED, Role.HEAD
_LINEAR = Atom.DENOMINATOR, Atom.RATIO  # their columns hold the variables themselves


def epigraph_form(table: Table, needs_true_value: np.ndarray | None = None) -> Table:
    """An equivalent table of plain expressions. Its structure has `helpers`, `atoms` and `epigraph` if it needed any."""
    if needs_true_value is not None:
        pairs = zip(table.expressions, table.slices, strict=True)
        table = replace(
            table, expressions=tuple(_whole(each) if needs_true_value[own].any() else each for each, own in pairs)
        )
    if any(isinstance(each, Decomposed) and Atom.ENTROPY in each.anatomy.kinds for each in table.expressions):
        table = with_defined_bounds(table)
    table = robust_counterpart(table, needs_true_value)
    if not table.needs_reformulation:
        return table
    count = len(table.lower)
    pairs = zip(table.expressions, table.slices, strict=True)
    written = {own.start: _Written(each, table, own) for each, own in pairs if isinstance(each, Decomposed)}
    helpers = [len(each.helpers) for each in written.values()]
    kinks = [len(each.kinks.options) if isinstance(each, Kinked | Decomposed) else 0 for each in table.expressions]
    width = count + sum(helpers) + sum(kinks)
    first_helpers = iter(itertools.accumulate(helpers, initial=count))
    first_kinks = itertools.accumulate(kinks, initial=count + sum(helpers))

    values: list[Expression] = []
    gaps: list[_Gaps] = []
    for each, own, first_kink in zip(table.expressions, table.slices, first_kinks, strict=False):
        assert not isinstance(each, UncertainRows)
        if isinstance(each, Decomposed):
            written[own.start].place(next(first_helpers), first_kink, width)
            values.append(written[own.start].values())
            gaps.append(_Gaps(written[own.start].gaps(), each.kinks, own))
        elif isinstance(each, Kinked):
            columns = np.append(np.arange(count), first_kink + np.arange(len(each.kinks.options)))
            values.append(Placed.at(each.values, columns, width))
            gaps.append(_Gaps(as_sparse(Placed.at(each.gaps, columns, width), width), each.kinks, own))
        else:
            values.append(Placed.at(each, np.arange(count), width))

    table = replace(table, expressions=tuple(values))
    for each in written.values():
        table = each.added_to(table)
    return _with_kinks(table, [each for each in gaps if each.rows.size])


def _whole(part: Part) -> Part:
    """With no atoms but its kinks."""
    if not isinstance(part, Decomposed) or part.is_affine or part.is_ratio:
        return part
    return part.kinked or part.function


def _extended(table: Table, lower: Numbers, rows: list[SparseAffine], bounds: tuple[Numbers, Numbers]) -> Table:
    """With more variables, which have no upper bounds, and more constraints."""
    more = 0, len(lower)
    return replace(
        table,
        lower=xp.append(table.lower, lower),
        upper=xp.pad(table.upper, more, constant_values=np.inf),
        start=xp.pad(table.start, more, constant_values=np.nan),
        constraint_lower=xp.append(table.constraint_lower, bounds[0]),
        constraint_upper=xp.append(table.constraint_upper, bounds[1]),
        expressions=(*table.expressions, *(each for each in rows if each.size)),
        structure=replace(table.structure, integer=np.pad(table.structure.integer, more)),
    )


# Kinks.


class _Gaps(NamedTuple):
    """Those of one function."""

    rows: SparseAffine
    kinks: KinkList
    values: slice  # among all the expressions'


def _with_kinks(table: Table, all_gaps: list[_Gaps]) -> Table:
    if not all_gaps:
        return table
    counts = [len(each.kinks.options) for each in all_gaps]
    epigraph = Epigraph(
        options=np.concatenate([each.kinks.options for each in all_gaps]),
        is_exact=np.concatenate([each.kinks.is_exact for each in all_gaps]),
        first_owner=np.repeat([each.values.start for each in all_gaps], counts),
        end_of_owners=np.repeat([each.values.stop for each in all_gaps], counts),
        depth=max(each.kinks.depth for each in all_gaps),
    )
    bounds = np.zeros(epigraph.gaps), np.full(epigraph.gaps, np.inf)
    table = _extended(table, np.full(sum(counts), -np.inf), [_without_absent(each.rows) for each in all_gaps], bounds)
    rounded = table.structure.rounded
    rounded = np.append(rounded, epigraph.any_owner(rounded)[epigraph.kink_of_row])
    return replace(table, structure=replace(table.structure, rounded=rounded, epigraph=epigraph))


def _without_absent(gaps: SparseAffine) -> SparseAffine:
    """A term of minus infinity, as in `clip(x, 0, inf)`, is absent. Its gap is the constant 1, and never closes."""
    is_absent = gaps.offset == np.inf
    values = xp.where(is_absent[gaps.pattern.rows], 0, gaps.values)
    return SparseAffine(values, xp.where(is_absent, 1, gaps.offset), gaps.pattern)


# Other atoms.


class _Written:
    """A decomposed function, in its table.

    Attributes:
        helpers: the graph's columns that become helpers.
        hidden: its rows that become the helpers' constraints.
        columns: where each of its columns is in the table, and ABSENT for NONE, once it has been placed.
    """

    def __init__(self, part: Decomposed, table: Table, own: slice) -> None:
        self.part = part
        self.own = own
        self.lowered = lowered(part, table, own)
        self.graph = self.lowered.graph
        self.anatomy = anatomy = self.graph.anatomy
        self.is_kink = np.append(np.isin(anatomy.kinds, KINKS), False)
        self.is_term = (anatomy.roles == Role.ARGUMENT) & self.is_kink[anatomy.owners]
        self.helpers = np.flatnonzero((anatomy.kinds != NONE) & ~self.is_kink[:-1])
        self.hidden = np.flatnonzero(~np.isin(anatomy.roles, (Role.VALUE, Role.SECOND, Role.CHECK)) & ~self.is_term)
        self.least = least_arguments(self.graph, table)[self.helpers]

    def place(self, first_helper: int, first_kink: int, width: int) -> None:
        self.width = width
        self.columns = np.append(np.arange(len(self.anatomy.kinds)), ABSENT)
        self.columns[self.helpers] = first_helper + np.arange(len(self.helpers))
        self.columns[self.is_kink] = first_kink + np.arange(np.count_nonzero(self.is_kink))

    def _rows(self, rows: np.ndarray, less_owner: np.ndarray) -> SparseAffine:
        """`less_owner` flags those from which their own atom's variable is taken."""
        owners = self.anatomy.owners[rows[less_owner]]
        own = Triplets(np.flatnonzero(less_owner), owners, -np.ones(len(owners)))
        entries = Triplets.joined([self.graph.entries.with_rows(rows), own])
        entries = entries._replace(columns=self.columns[entries.columns])
        return SparseAffine.of(entries, (len(rows), self.width), self.graph.offset[rows])

    def values(self) -> SparseAffine:
        return self._rows(np.arange(self.anatomy.size), np.zeros(self.anatomy.size, bool))

    def gaps(self) -> SparseAffine:
        terms = np.flatnonzero(self.is_term)
        excess = self._rows(terms, np.ones(len(terms), bool))
        return SparseAffine(-excess.values, -excess.offset, excess.pattern)

    def added_to(self, table: Table) -> Table:
        """The table with the helpers and their constraints."""
        anatomy = self.anatomy
        roles = anatomy.roles[self.hidden]
        places = np.full(len(anatomy.roles) + 1, ABSENT)  # of each row, among the constraints
        places[self.hidden] = len(table.constraint_lower) + np.arange(len(self.hidden))
        owners = self.own.start + self.graph.served_values()
        structure = table.structure
        structure = replace(
            structure,
            rounded=np.append(structure.rounded, structure.rounded[owners[self.hidden]]),
            helpers=self._helpers(table, places, owners),
            atoms=self._atom_variables(table, places, owners),
        )
        table = replace(table, structure=structure, atom_numbers=self._numbers(table))
        table = replace(self._with_own_bounds(table), invalid=table.invalid | self.lowered.is_invalid)

        is_linear = (roles == Role.ARGUMENT) & np.isin(anatomy.kinds[anatomy.owners[self.hidden]], _LINEAR)
        lower = xp.where((roles == Role.TAIL) | ((roles == Role.TOTAL) & ~xp.any(self.lowered.faults)), -np.inf, 0)
        upper = np.where(np.isin(roles, (Role.TAIL, *_AT_LEAST_ZERO)), np.inf, 0)
        return _extended(table, self.least, [self._rows(self.hidden, is_linear)], (lower, upper))

    def _with_own_bounds(self, table: Table) -> Table:
        if (bounds := self.lowered.bounds) is None:
            return table
        own = np.arange(self.own.start, self.own.stop) - len(table.target)
        lower = at(table.constraint_lower)[own].set(bounds.lower)
        return replace(
            table, constraint_lower=lower, constraint_upper=at(table.constraint_upper)[own].set(bounds.upper)
        )

    def _helpers(self, table: Table, places: np.ndarray, owners: np.ndarray) -> Helpers:
        anatomy = self.anatomy
        goals = np.arange(len(table.target))
        none = np.zeros(0, int)
        old = table.structure.helpers or Helpers(0, *[none] * 7, goals < 0, np.full(len(goals), NO_TRUE_VALUE))
        heads, tails = (np.flatnonzero(anatomy.roles == role) for role in (Role.HEAD, Role.TAIL))
        is_own = (goals >= self.own.start) & (goals < self.own.stop)
        return replace(
            old,
            variables=old.variables + len(self.helpers),
            owners=np.append(old.owners, owners[self.hidden]),
            spreads=np.append(old.spreads, self.columns[anatomy.owners[heads]]),
            heads=np.append(old.heads, places[heads]),
            tails=np.append(old.tails, places[tails]),
            cone_of_tail=np.append(
                old.cone_of_tail, len(old.heads) + np.searchsorted(anatomy.owners[heads], anatomy.owners[tails])
            ),
            may_be_underrated=old.may_be_underrated | (is_own & (_whole(self.part) is not self.part)),
        )

    def _atom_variables(self, table: Table, places: np.ndarray, owners: np.ndarray) -> AtomVariables:
        anatomy = self.anatomy
        rows, columns, _ = self.graph.entries
        seconds = np.full(len(anatomy.roles) + 1, NONE)  # the column in each row that has one alone
        seconds[rows] = columns
        first_values = np.full(len(anatomy.kinds), self.own.stop - 1)
        np.minimum.at(first_values, columns, owners[rows])

        is_cleared = np.isin(anatomy.roles, (Role.VALUE, Role.CLEARED))[rows] & (
            self.graph.entry_kinds == Atom.DENOMINATOR
        )
        places = np.where(
            np.append(anatomy.roles, NONE) == Role.VALUE,
            self.own.start - len(table.target) + np.arange(len(places)),
            places,
        )
        new = AtomVariables(
            variables=self.columns[self.helpers],
            kinds=anatomy.kinds[self.helpers],
            definitions=places[anatomy.row_of(Role.ARGUMENT)[self.helpers]],
            divisors=self.columns[seconds[anatomy.row_of(Role.SECOND)[self.helpers]]],
            owners=first_values[self.helpers],
            rows=places[self.hidden],
            cleared=places[rows[is_cleared]],
            cleared_by=self.columns[columns[is_cleared]],
            depth=self.graph.depth,
            is_sure=self.part.is_sure,
        )
        if (old := table.structure.atoms) is None:
            return new
        arrays = {
            name: np.append(value, getattr(new, name)) for name, value in fields_of(old).items() if np.ndim(value)
        }
        return AtomVariables(**arrays, depth=max(old.depth, new.depth), is_sure=old.is_sure and new.is_sure)

    def _numbers(self, table: Table) -> AtomNumbers:
        count = len(self.helpers)
        exponents = self.graph.offset[self.anatomy.row_of(Role.SECOND)[self.helpers]]
        new = AtomNumbers(
            exponents=xp.where(self.anatomy.kinds[self.helpers] == Atom.POWER, exponents, 0),
            convexity=1.0 - xp.broadcast_to(self.lowered.faults, self.anatomy.kinds.shape)[self.helpers],
            floors=xp.zeros(count),
        )
        old = table.atom_numbers
        return new if old is None else AtomNumbers(*map(xp.append, fields_of(old).values(), fields_of(new).values()))


# Keep the variables off a bound on which an expression has no value, as `x log x` has none at 0.


_RELATIVE_STEP = 4e-16


def with_defined_bounds(table: Table) -> Table:
    """With each side of the variables' bounds moved in by a last digit, if some expression is NaN in that corner."""
    known = stop_gradient(table)
    corners = xp.stack([known.lower, known.upper])
    is_finite = xp.isfinite(corners)
    corners = xp.where(is_finite, corners, xp.clip(1.0, known.lower, known.upper))
    is_undefined = xp.any(xp.isnan(vmap(known.values)(corners)), axis=1, keepdims=True)
    step = xp.minimum(HAIR + _RELATIVE_STEP * xp.abs(corners), (known.upper - known.lower) / 2)
    up, down = xp.where(is_undefined & is_finite & ~table.structure.integer, step, 0)
    return replace(table, lower=table.lower + up, upper=table.upper - down)
