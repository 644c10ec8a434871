"""Why a model is infeasible, and the least change that mends it.

Every question is put to one elastic problem, so there is one compilation. A conflict is found by switching
requirements off, with Junker's QuickXplain (2004), and the mend by letting them all stretch at a price.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from .._base.arrays import Numbers
from .._base.backend import in_numpy, xp
from .._base.showing import Shown
from .._base.status import Status
from .._base.trees import pytree, replace, static
from .._engines.settings import Solver
from .._jax.precision import working_precision
from .._methods.formulation import Formulated
from .._methods.method import Method
from .._model.atoms.decomposition import Decomposed
from .._model.expressions import SparseAffine
from .._model.model import Legend, Model
from .._model.sparsity import Pattern
from .._model.table import Table, without_limits
from .._model.uncertain.distributions import ABOVE, BELOW
from .._model.uncertain.forms import Fuzzy, UncertainRows
from .._reformulate.lifting import Lifting, Rows
from .._reformulate.scheme import Scheme
from .._solve.inputs import DEFAULT_METHOD, DEFAULT_SOLVER, Inputs, prepare
from .auxiliary import AuxiliarySolution, require_known, sizes_of, solve_table
from .requirements import Requirement, Row, list_rows, ordering

_NOTICEABLE = 1e-8  # a smaller scaled relaxation is the solver's error
_MARGIN = 1e-6  # of a number's size, added to a mend so that it survives rounding to 32 bits


@dataclasses.dataclass(frozen=True)
class Relaxation:
    """A change to the number that the requirement called `name` holds."""

    name: str
    old: float
    new: float


@dataclasses.dataclass(frozen=True)
class Explanation(Shown):
    """What `explain` found.

    Attributes:
        feasible: whether the model has a plan after all. If so, the rest is empty.
        conflict: requirements that cannot all hold, though without any one of them the others can. Each has a
            `kind`, a `name` and a `text`.
        relaxation: the least changes that together make the whole model feasible. Each has a `name`, and the `old`
            and the `new` number.
        certified: whether every step of the reasoning was proved, as it is for affine expressions.

    Examples:
        >>> goals = [fgp.at_least([1, 0], 8, 6, name="tables"), fgp.at_least([0, 1], 8, 6, priority=2, name="chairs")]
        >>> model = fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=10, name="wood")])
        >>> [(change.name, change.old, round(change.new, 3)) for change in fgp.explain(model).relaxation]
        [('wood.upper', 10.0, 12.0)]
    """

    feasible: bool
    conflict: tuple[Requirement, ...]
    relaxation: tuple[Relaxation, ...]
    certified: bool
    _given: str = ""


def explain(model: Model, method: Method = DEFAULT_METHOD, *, solver: Solver = DEFAULT_SOLVER) -> Explanation:
    """Find a smallest-by-inclusion set of conflicting requirements, and the least relaxation of the model.

    The relaxation minimises the sum of the changes, each as a share of its goal's tolerance or of its
    bound. Orderings and whole numbers are never relaxed. Nor are the variables' bounds if an expression is
    nonlinear, since it may be undefined beyond them.

    Args:
        model: the model, with known numbers.
        method: how plans are ranked, since a method can add requirements.
        solver: the engine and its settings: `AugmentedLagrangian` or `Highs`.

    Examples:
        >>> goals = [fgp.at_least([1, 0], 8, 6, name="tables"), fgp.at_least([0, 1], 8, 6, priority=2, name="chairs")]
        >>> model = fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=10, name="wood")])
        >>> [requirement.text for requirement in fgp.explain(model).conflict]
        ['tables >= 6', 'chairs >= 6', 'wood <= 10']
    """
    inputs = prepare(model, method, solver)
    require_known(inputs, "explain")
    trials = _Trials(inputs, model._legend, solver)
    requirements = trials.requirements
    # The search prefers the first of these: bounds and constraints make a plainer story than limits.
    everything = sorted(range(len(requirements)), key=lambda index: requirements[index].kind in ("limit", "minimum"))
    if _is_feasible(trials.attempt(everything)):
        return _blame_method(inputs, type(method).__name__, solver)

    conflict = smallest_conflict(trials.fail, [], everything, test=True)
    stretched = trials.attempt(everything, stretch=np.inf)
    values = stretched.values[list(trials.sources)]
    changes = _changes(inputs.table, trials.rows, values) if stretched.status == Status.SOLVED else []
    return Explanation(
        feasible=False,
        conflict=tuple(requirements[index] for index in sorted(conflict)),
        relaxation=tuple(changes),
        certified=trials.are_proved,
        _given=_taken_as_given(inputs.table),
    )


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


class _Trials:
    """Solves a model under any choice of its requirements."""

    def __init__(self, inputs: Inputs, legend: Legend, solver: Solver) -> None:
        pairs, is_strict = inputs.scheme._orderings(inputs.table.structure)
        self.orderings = pairs if is_strict else ()
        self.rows = list(list_rows(inputs.table, legend, sizes_of(inputs, solver), () if is_strict else pairs))
        self.requirements = [row.requirement for row in self.rows]
        self.requirements += [ordering(legend, *pair) for pair in self.orderings]
        self.table, sources = _loosened(inputs.table, keep_curves=bool(self.orderings))
        self.sources = tuple(int(sources[row.sign][row.expression]) for row in self.rows)  # of each row's value
        self.solver = solver
        self.are_proved = True

    def attempt(self, chosen: list[int], stretch: float = 0.0) -> AuxiliarySolution:
        rows = self.rows
        is_on = np.isin(np.arange(len(self.requirements)), chosen)
        scheme = _Elastic(
            bounds=np.where(is_on[: len(rows)], [row.sign * row.threshold for row in rows], -np.inf),
            sizes=np.array([row.size for row in rows]),
            stretch=np.array(stretch),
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


def _is_feasible(solved: AuxiliarySolution) -> bool:
    status = solved.status
    if status not in (Status.SOLVED, Status.INFEASIBLE):
        raise ValueError(f"explain could not decide whether the model is feasible: {status.name}. {status.message}")
    return status == Status.SOLVED


def _blame_method(inputs: Inputs, name: str, solver: Solver) -> Explanation:
    """The model has a plan by itself. What a user's method requires may still rule every plan out."""
    solved = solve_table(inputs, solver) if isinstance(inputs.scheme, Formulated) else None
    if solved is None or _is_feasible(solved):
        return Explanation(feasible=True, conflict=(), relaxation=(), certified=True)
    conflict = (Requirement("method", name, f"what {name} requires"),)
    return Explanation(False, conflict, (), solved.certified, _given=", given the model's own rules")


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


def _taken_as_given(table: Table) -> str:
    given = []
    if not table.is_affine:
        given.append("the variables' bounds")
    elif np.isfinite(_sign_bounds(table)).any():
        given.append("the signs of the variables that have `Triangular` coefficients")
    if table.structure.integer.any():
        given.append("whole numbers")
    return f", given {' and '.join(given)}" if given else ""


def _loosened(table: Table, *, keep_curves: bool) -> tuple[Table, dict[float, np.ndarray]]:
    """The table with no hard rule left, and where each value is then found, by the sign of the row that needs it.

    Further constraints hold an affine table's variables, and each side of a two-sided uncertain value.
    """
    expressions = [
        replace(each, is_cleared=False) if isinstance(each, Decomposed) else each for each in table.expressions
    ]
    rounded = table.structure.rounded
    if table.is_affine:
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


def _sign_bounds(table: Table) -> np.ndarray:
    """`[2, variables]`: no bounds, but for 0 where a variable's sign chooses its `Triangular` coefficients."""
    has_fixed_sign = np.zeros(len(table.lower), bool)
    for each in table.expressions:
        if isinstance(each, UncertainRows) and isinstance(each.form, Fuzzy) and not each.stance.is_usual:
            has_fixed_sign[each.pattern.columns] = True
    is_not_negative = has_fixed_sign & (table.lower >= 0)
    is_not_positive = has_fixed_sign & (table.upper <= 0) & ~is_not_negative
    return np.stack([np.where(is_not_negative, 0, -np.inf), np.where(is_not_positive, 0, np.inf)])


def _changes(table: Table, rows: list[Row], values: np.ndarray) -> list[Relaxation]:
    """The numbers that the relaxed plan needs changed, from each row's value there."""
    changes: dict[str, Relaxation] = {}
    for row, value in zip(rows, values.tolist(), strict=True):
        if row.sign * (row.threshold - value) <= _NOTICEABLE * row.size:
            continue
        name = row.requirement.name
        new = value - row.sign * _MARGIN * max(row.size, abs(value))
        if row.degree is None:
            changes[name] = Relaxation(name, row.threshold, new)
        else:
            degree = _degree_at(table, row, new)
            changes[name] = Relaxation(name, row.degree, min(degree, changes[name].new) if name in changes else degree)
    return list(changes.values())


def _degree_at(table: Table, row: Row, value: float) -> float:
    goal = row.expression
    limit = (table.lower_limit if row.sign > 0 else table.upper_limit)[goal]
    position = 0.0 if table.structure.crisp[goal] else (value - limit) / (table.target[goal] - limit)
    with working_precision(), in_numpy():
        return float(table.degrees(xp.full(len(table.target), position))[goal])
