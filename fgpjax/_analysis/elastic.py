"""A model whose requirements can each be switched off, or be stretched by an elastic variable, at a price.

Every question of `explain` is put to this one problem. A conflict is found by switching requirements off, with Junker's
QuickXplain (2004), and a mend by letting them stretch.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._base.arrays import Numbers
from .._base.backend import xp
from .._base.status import Status
from .._base.trees import pytree, replace, static
from .._engines.settings import Solver
from .._model.atoms.decomposition import Decomposed
from .._model.expressions import SparseAffine
from .._model.model import Legend
from .._model.sparsity import Pattern
from .._model.table import Table, without_limits
from .._model.uncertain.distributions import ABOVE, BELOW
from .._model.uncertain.forms import Fuzzy, UncertainRows
from .._reformulate.lifting import Lifting, Rows
from .._reformulate.scheme import Scheme
from .._solve.inputs import Inputs
from .auxiliary import AuxiliarySolution, on_the_host, sizes_of, solve_table, values_at
from .requirements import Requirement, Row, list_rows, ordering

_NOTICEABLE = 1e-8  # a smaller scaled relaxation is the solver's error
_WHOLE_ROOM = 10.0  # of its own range: how far past its bounds a whole number is tried, to explain a goal
_MARGIN = 1e-6  # of a number's size, added to a mend so that it survives rounding to 32 bits


class Mend(NamedTuple):
    """A new value for one of a table's numbers. The user sees it as a `Relaxation`."""

    name: str
    field: str
    place: int
    new: float


@pytree
class _Elastic(Scheme):
    """Requirements that can each be switched off, or be stretched at a price."""

    bounds: Numbers
    sizes: Numbers
    stretch: Numbers
    floors: Numbers  # of the orderings
    expressions: tuple[int, ...] = static()
    signs: tuple[float, ...] = static()
    orderings: tuple[tuple[int, int], ...] = static()

    def _lift(self, lifting: Lifting) -> None:
        count = len(self.signs)
        excess = lifting.variables(count, 0.0, self.stretch)
        expressions = np.array(self.expressions, int)
        no_bound = xp.full(count, xp.inf)
        lifting.rows.append(Rows(expressions, np.array(self.signs), excess * self.sizes, self.bounds, no_bound))
        if self.orderings:
            first, second = np.array(self.orderings).T
            lifting.require(lifting.rank[first] - lifting.rank[second], self.floors)
            lifting.credit_fully(second)
        saving = lifting.variables(1, -np.inf, 0.0)
        lifting.require(-saving - excess.sum())
        lifting.maximise(saving)


class Trials:
    """Solves a model under any choice of its requirements: its `rows`, and then its orderings."""

    def __init__(self, inputs: Inputs, legend: Legend, solver: Solver, further: Sequence[Row] = ()) -> None:
        """Rows that are `further` come first. With any, the model has a plan, and its yes/no choices stay such."""
        pairs, is_strict = inputs.scheme._orderings(inputs.table.structure)
        frees_variables = inputs.table.is_affine
        own = list_rows(inputs.table, legend, sizes_of(inputs, solver), () if is_strict else pairs, frees_variables)
        self.orderings = pairs if is_strict else ()
        is_yes_no = np.repeat(legend.yes_no, list(map(len, legend.variables))) & bool(further)
        self.rows = [*further, *(row for row in own if not (row.requirement.kind == "bound" and is_yes_no[row.place]))]
        self.requirements: list[Requirement] = [row.requirement for row in self.rows]
        self.requirements += [ordering(legend, *pair) for pair in self.orderings]
        self.given = inputs.table
        self.table, sources = loosened(inputs.table, keep_curves=bool(self.orderings), with_variables=frees_variables)
        if further:
            self.table = _with_whole_numbers_near(self.table, inputs.table, is_yes_no)
        self.sources = tuple(int(sources[row.sign][row.expression]) for row in self.rows)  # of each row's value
        self.solver = solver
        self.are_proved = True

    def attempt(self, chosen: Sequence[int], stretch: np.ndarray | float = 0.0) -> AuxiliarySolution:
        """`stretch` is the most that each row may, as a share of its size."""
        rows = self.rows
        is_on = np.isin(np.arange(len(self.requirements)), chosen)
        scheme = _Elastic(
            bounds=np.where(is_on[: len(rows)], [row.sign * row.threshold for row in rows], -np.inf),
            sizes=np.array([row.size for row in rows]),
            stretch=np.full(len(rows), stretch),
            floors=np.where(is_on[len(rows) :], 0, -np.inf),
            expressions=self.sources,
            signs=tuple(row.sign for row in rows),
            orderings=self.orderings,
        )
        solved = solve_table(Inputs(self.table, scheme), self.solver)
        self.are_proved = self.are_proved & (solved.certified or solved.status == Status.SOLVED)
        return solved

    def fail(self, chosen: list[int]) -> bool:
        return self.attempt(chosen).status == Status.INFEASIBLE

    def binding(self, plan: np.ndarray) -> np.ndarray:
        """Per requirement, whether a plan sits on it. An ordering is taken to bind."""
        pairs = zip(self.rows, values_at(self.table, plan)[list(self.sources)], strict=True)
        flags = [row.sign * (value - row.threshold) <= _MARGIN * row.size for row, value in pairs]
        return np.array(flags + [True] * len(self.orderings))

    def conflict(self, kept: list[int], rest: list[int]) -> tuple[Requirement, ...]:
        """Among the `rest`, of which it prefers the first. Bounds and constraints make a plainer story than limits."""
        late = {"limit": 1, "minimum": 1, "goal": 2}
        rest = sorted(rest, key=lambda index: late.get(self.requirements[index].kind, 0))
        found = smallest_conflict(self.fail, kept, rest, test=True)
        return tuple(self.requirements[index] for index in sorted(found))

    def mends(self, stretched: AuxiliarySolution) -> list[Mend]:
        """The numbers that a stretched plan needs changed. A number that has two rows takes the larger change."""
        mends: dict[str, Mend] = {}
        for row, value in zip(self.rows, stretched.values[list(self.sources)].tolist(), strict=True):
            if row.sign * (row.threshold - value) <= _NOTICEABLE * row.size:
                continue
            name = row.requirement.name
            new = value - row.sign * _MARGIN * max(row.size, abs(value))
            if row.field == "minimum":
                new = min(_degree_at(self.given, row, new), mends[name].new if name in mends else 1)
            mends[name] = Mend(name, row.field, row.place, new)
        return list(mends.values())


def smallest_conflict(fails: Callable[[list[int]], bool], kept: list[int], rest: list[int], *, test: bool) -> list[int]:
    """A minimal part of `rest` that fails together with `kept`, by halving."""
    if test and fails(kept):
        return []
    if len(rest) <= 1:
        return rest
    first = rest[: len(rest) // 2]
    second = rest[len(rest) // 2 :]
    from_second = smallest_conflict(fails, kept + first, second, test=True)
    return smallest_conflict(fails, kept + from_second, first, test=bool(from_second)) + from_second


def taken_as_given(table: Table) -> str:
    given = []
    if not table.is_affine:
        given.append("the variables' bounds")
    elif np.isfinite(_sign_bounds(table)).any():
        given.append("the signs of the variables that have `Triangular` coefficients")
    if table.structure.integer.any():
        given.append("whole numbers")
    return f", given {' and '.join(given)}" if given else ""


def loosened(table: Table, *, keep_curves: bool, with_variables: bool) -> tuple[Table, dict[float, np.ndarray]]:
    """The table with no hard rule left, and where each value is then found, by the sign of the row that needs it.

    Further constraints hold the variables, if they are to be freed, and each side of a two-sided uncertain value.
    """
    expressions = [
        replace(each, is_cleared=False) if isinstance(each, Decomposed) else each for each in table.expressions
    ]
    rounded = table.structure.rounded
    if with_variables:
        count = len(table.lower)
        diagonal = Pattern(np.arange(count), np.arange(count), (count, count))
        expressions.append(SparseAffine(np.ones(count), np.zeros(count), diagonal))
        rounded = np.pad(rounded, (0, count))
        lower, upper = _sign_bounds(table)
        table = replace(table, lower=lower, upper=upper, start=np.clip(0, table.lower, table.upper))

    sources = {float(side): np.arange(len(rounded)) for side in (BELOW, ABOVE)}
    for each, own in zip(table.expressions, table.slices, strict=True):
        if isinstance(each, UncertainRows) and each.is_two_sided:
            for side in each.stance.sides:
                sources[side][own] = len(rounded) + np.arange(each.size)
                expressions.append(each.on_side(side))
                rounded = np.append(rounded, rounded[own])

    free = np.full(len(rounded) - len(table.target), np.inf)
    table = replace(table, expressions=tuple(expressions), constraint_lower=-free, constraint_upper=free)
    structure = replace(table.structure, rounded=rounded, soft=~table.structure.crisp, has_minimum=False)
    table = replace(table, structure=structure)
    return table if keep_curves else without_limits(table), sources


def _with_whole_numbers_near(loose: Table, table: Table, is_yes_no: np.ndarray) -> Table:
    """A search among whole numbers that have no bounds may never end."""
    room = np.where(table.structure.integer, _WHOLE_ROOM * (table.upper - table.lower + 1), np.inf)
    room = np.where(is_yes_no, 0, room)
    return replace(
        loose, lower=np.maximum(loose.lower, table.lower - room), upper=np.minimum(loose.upper, table.upper + room)
    )


def _sign_bounds(table: Table) -> np.ndarray:
    """`[2, variables]`: no bounds, but for 0 where a variable's sign chooses its `Triangular` coefficients."""
    has_fixed_sign = np.zeros(len(table.lower), bool)
    for each in table.expressions:
        if isinstance(each, UncertainRows) and isinstance(each.form, Fuzzy) and not each.stance.is_usual:
            has_fixed_sign[each.pattern.columns] = True
    is_not_negative = has_fixed_sign & (table.lower >= 0)
    is_not_positive = has_fixed_sign & (table.upper <= 0) & ~is_not_negative
    return np.stack([np.where(is_not_negative, 0, -np.inf), np.where(is_not_positive, 0, np.inf)])


@on_the_host()
def _degree_at(table: Table, row: Row, value: float) -> float:
    goal = row.expression
    limit = (table.lower_limit if row.sign > 0 else table.upper_limit)[goal]
    position = 0.0 if table.structure.crisp[goal] else (value - limit) / (table.target[goal] - limit)
    return float(table.degrees(xp.full(len(table.target), position))[goal])
