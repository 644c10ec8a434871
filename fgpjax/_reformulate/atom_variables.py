"""Add a decomposed function's helpers and hidden constraints to its table."""

import numpy as np

from .._base.arrays import Numbers
from .._base.backend import xp
from .._base.indexing import at
from .._base.trees import fields_of, replace
from .._jax.atoms import Atom
from .._model.atoms.decomposition import Decomposed
from .._model.atoms.graph import KINKS, NONE, Role
from .._model.expressions import SparseAffine
from .._model.sparsity import Triplets
from .._model.structure import ABSENT, AtomVariables, Helpers
from .._model.table import AtomNumbers, Table
from .atoms import least_arguments, lowered

_AT_LEAST_ZERO = Role.CUT, Role.CLEARED, Role.HEAD
_LINEAR = Atom.DENOMINATOR, Atom.RATIO  # their columns hold the variables themselves


def extended(table: Table, lower: Numbers, rows: list[SparseAffine], bounds: tuple[Numbers, Numbers]) -> Table:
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


class WrittenOut:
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

        hidden_owners = anatomy.owners[self.hidden]
        kinds = anatomy.kinds[hidden_owners]
        is_linear = (roles == Role.ARGUMENT) & np.isin(kinds, _LINEAR)
        lower = xp.where((roles == Role.TAIL) | ((roles == Role.TOTAL) & ~xp.any(self.lowered.faults)), -np.inf, 0)
        upper = np.where(np.isin(roles, (Role.TAIL, *_AT_LEAST_ZERO)), np.inf, 0)
        return extended(table, self.least, [self._rows(self.hidden, is_linear)], (lower, upper))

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
        old = table.structure.helpers or Helpers.none(len(goals))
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
            may_be_underrated=old.may_be_underrated | (is_own & self.part.has_curves),
        )

    def _atom_variables(self, table: Table, places: np.ndarray, owners: np.ndarray) -> AtomVariables:
        anatomy = self.anatomy
        rows, columns, _ = self.graph.entries
        first_values = np.full(len(anatomy.kinds), self.own.stop - 1)
        np.minimum.at(first_values, columns, owners[rows])

        lone_columns = np.full(len(anatomy.roles) + 1, NONE)  # of the rows that have one entry
        lone_columns[rows] = columns
        divisors = lone_columns[anatomy.row_of(Role.SECOND)[self.helpers]]

        # A ratio's lower bound takes the place of the user's own constraint, and its upper bound is a hidden one.
        is_bound = np.isin(anatomy.roles, (Role.VALUE, Role.CLEARED))
        is_cleared = is_bound[rows] & (self.graph.entry_kinds == Atom.DENOMINATOR)
        first_own = self.own.start - len(table.target)
        places = np.append(first_own + np.arange(anatomy.size), places[anatomy.size :])
        new = AtomVariables(
            variables=self.columns[self.helpers],
            kinds=anatomy.kinds[self.helpers],
            definitions=places[anatomy.row_of(Role.ARGUMENT)[self.helpers]],
            divisors=self.columns[divisors],
            owners=first_values[self.helpers],
            rows=places[self.hidden],
            cleared=places[rows[is_cleared]],
            cleared_by=self.columns[columns[is_cleared]],
            depth=self.graph.depth,
            is_sure=self.part.is_sure,
        )
        return new if table.structure.atoms is None else table.structure.atoms.followed_by(new)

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
