"""A model and a method as a `Problem`, with the way back from that to the model's own goals and constraints."""

import numpy as np
from jax import Array

from .._base.arrays import PerRow, PerVariable, Scalar, inverse
from .._base.backend import xp
from .._base.indexing import at, segment_max
from .._base.trees import replace
from .._engines.settings import Solver, default_engine_settings
from .._jax.atoms import Atom
from .._model.table import Table
from .._problem.record import ABSENT
from .assembly import assemble_problem, refuse_too_many_entries
from .forms import PLAIN
from .scheme import Scheme, lift


class Reformulation:
    """Everything that the solvers see is in `problem`.

    Attributes:
        table: the model's, with its kinks and uncertain coefficients written out.
        plan_size: how many variables are the user's.
    """

    def __init__(self, table: Table, scheme: Scheme, solver: Solver) -> None:
        refuse_too_many_entries(table)
        self.scheme = scheme
        self.solver = solver
        self.lifting = lift(table, scheme)
        self.table = self.lifting.table
        self.problem = assemble_problem(self.lifting, scheme, default_engine_settings(solver))
        self.plan_size = self.problem.count - self.table.structure.hidden_variables

    @property
    def expression_rows(self) -> np.ndarray:
        """The first row of each goal, then of each of the user's constraints."""
        firsts = np.searchsorted(self.lifting.sides.goal, np.arange(len(self.table.target)))
        return np.append(firsts, self.lifting.users_constraint_rows)

    @property
    def value_owners(self) -> np.ndarray:
        """The user's goal or constraint that each of the expressions' values comes from."""
        helpers = self.table.structure.helpers
        owners = np.append(np.arange(len(self.expression_rows)), helpers.owners if helpers else [])
        if (epigraph := self.table.structure.epigraph) is not None:
            owners = np.append(owners, owners[epigraph.first_owner[epigraph.kink_of_row]])
        return owners.astype(int)

    @property
    def row_owners(self) -> np.ndarray:
        """The same for each row, or -1."""
        return np.append(self.value_owners, -1)[self.lifting.row_expression]

    @property
    def variable_owners(self) -> np.ndarray:
        """The goal whose position each variable is a piece of, or -1."""
        pieces = self.problem.goals.pieces
        owners = np.full(self.problem.width, -1)
        owners[self.problem.count + pieces[pieces != ABSENT]] = np.nonzero(pieces != ABSENT)[0]
        return owners

    def reported(self, point: PerVariable) -> Array:
        """Every level's value at a point, unless the scheme asks for other sums."""
        forms = self.lifting.reported
        if forms is None:
            return self.problem.values(point)
        functions = self.problem.functions
        through_curves = functions.on_variables(functions.curves_at(point).value)
        columns = self.problem.count + forms.variables
        terms = xp.where(forms.sides == PLAIN, point[columns], through_curves[columns])
        return xp.sum(xp.where(forms.variables == ABSENT, 0, forms.coefficients * terms), axis=1)

    def objective_gap(self, point: PerVariable, level: Scalar, gap: Scalar) -> Scalar:
        """A gap on one level, in the units of `Solution.objective`."""
        values = self.problem.values(point)
        highest = values + xp.where(level == np.arange(len(values)), gap, 0)
        rise = self.scheme._level_values(self.table, highest) - self.scheme._level_values(self.table, values)
        rise = xp.maximum(xp.sum(xp.abs(rise)), np.finfo(np.float32).tiny)
        return xp.where((gap > 0) & xp.isfinite(gap), rise, gap)

    def with_floors(self, floors: Array) -> "Reformulation":
        """Once the least that each denominator can be has been found. A bound under that keeps engines off the pole."""
        atoms = self.table.structure.atoms
        numbers = self.table.atom_numbers
        assert atoms is not None and numbers is not None
        own = np.flatnonzero(atoms.kinds == Atom.DENOMINATOR)
        lower = at(self.table.lower)[atoms.variables[own]].max(floors / 2)
        numbers = replace(numbers, floors=at(numbers.floors)[own].set(floors))
        return Reformulation(replace(self.table, lower=lower, atom_numbers=numbers), self.scheme, self.solver)

    def feasibility_tols(self, feasibility_tol: PerRow, point: PerVariable) -> Array:
        """Each of the user's goals and constraints may be out by what any of its hidden rows is allowed."""
        feasibility_tol = self._with_those_of_kinks(feasibility_tol)
        helpers = self.table.structure.helpers
        if helpers is None:
            return feasibility_tol[self.expression_rows]
        rows = self.lifting.constraint_rows
        hidden = rows[len(self.lifting.users_constraint_rows) :]
        is_counted = ~np.isin(hidden, rows[np.append(helpers.heads, helpers.tails)])
        if (atoms := self.table.structure.atoms) is not None:  # whose rows are in other units
            is_counted = is_counted & (np.isin(hidden, rows[atoms.cleared]) | ~np.isin(hidden, rows[atoms.rows]))
            cleared = rows[atoms.cleared]
            feasibility_tol = at(feasibility_tol)[cleared].set(
                feasibility_tol[cleared] * inverse(point[atoms.cleared_by])
            )
        own = feasibility_tol[self.expression_rows]
        return at(own)[helpers.owners].max(xp.where(is_counted, feasibility_tol[hidden], 0)[: len(helpers.owners)])

    def _with_those_of_kinks(self, feasibility_tol: PerRow) -> PerRow:
        epigraph = self.table.structure.epigraph
        if epigraph is None:
            return feasibility_tol
        sizes = self.problem.functions.linear.map(xp.abs)
        around = self.problem.count - len(epigraph.options), self.lifting.size
        of_kinks = segment_max(feasibility_tol[self.lifting.epigraph_rows], epigraph.kink_of_row, len(epigraph.options))
        return feasibility_tol + sizes.times(xp.pad(of_kinks, around))
