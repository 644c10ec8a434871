"""Why a model is infeasible, and the least change that mends it."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._core import prepare
from .._display import Grid, Report, numbers_text
from .._formulation.lifting import Lifting, Rows
from .._formulation.stages import Method
from .._model.expressions import SparseAffine
from .._model.model import Legend, Model
from .._model.naming import flat_names
from .._model.sparsity import Pattern
from .._model.table import Table
from .._numbers import Array
from .._precision import working_precision
from .._solve import DEFAULT_METHOD, DEFAULT_SOLVER
from .._solver.settings import AugmentedLagrangian
from .._status import Status
from .._trees import pytree, replace, static
from .auxiliary import natural_sizes, require_known, solve_table, without_limits

_NOTICEABLE = 1e-8  # a smaller scaled relaxation is the solver's error
_MARGIN = 1e-6  # of a number's size, added to a mend so that it survives rounding to 32 bits


@dataclasses.dataclass(frozen=True)
class Requirement:
    """One hard rule. `kind` is `"limit"`, `"minimum"`, `"constraint"`, `"bound"` or `"ordering"`."""

    kind: str
    name: str
    text: str


@dataclasses.dataclass(frozen=True)
class Relaxation:
    """A change to the number that the requirement called `name` holds."""

    name: str
    old: float
    new: float


@dataclasses.dataclass(frozen=True)
class Explanation(Report):
    """What `explain` found.

    Attributes:
        feasible: whether the model has a plan after all. If so, the rest is empty.
        conflict: requirements that cannot all hold, though without any one of them the others can.
        relaxation: the least changes that together make the whole model feasible.
        certified: whether every step of the reasoning was proved, as it is for affine expressions.
    """

    feasible: bool
    conflict: tuple[Requirement, ...]
    relaxation: tuple[Relaxation, ...]
    certified: bool
    _given: str = ""

    def _sections(self) -> list[str | Grid]:
        if self.feasible:
            return ["The model is feasible."]
        doubt = "" if self.certified else " This rests on local or unfinished solves."
        parts: list[str | Grid] = [f"The model is infeasible. These requirements cannot all hold{self._given}.{doubt}"]
        parts.append(Grid({"kind": [r.kind for r in self.conflict], "requirement": [r.text for r in self.conflict]}))
        if not self.relaxation:
            return [
                *parts,
                "No change to a limit or a constraint was found that mends it. Loosen the ordering or the bounds.",
            ]
        changes = {field: [getattr(change, field) for change in self.relaxation] for field in ("name", "old", "new")}
        return [*parts, "The least change that mends the model:", Grid(changes)]


class _Row(NamedTuple):
    """The requirement `sign * value >= sign * threshold`, on one of the table's expressions."""

    requirement: Requirement
    expression: int
    sign: float
    threshold: float
    size: float
    degree: float | None = None  # of a minimum


@pytree
class _Elastic(Method):
    """Requirements that can each be switched off, or be stretched at a price."""

    bounds: Array
    sizes: Array
    stretch: Array
    floors: Array  # of the orderings
    expressions: tuple[int, ...] = static()
    signs: tuple[float, ...] = static()
    orderings: tuple[tuple[int, int], ...] = static()

    def _formulate(self, lifting: Lifting) -> None:
        excess = lifting.variables(len(self.signs), 0.0, self.stretch)
        bounds = self.bounds, jnp.full(len(self.signs), jnp.inf)
        lifting.rows.append(Rows(np.array(self.expressions, int), np.array(self.signs), excess * self.sizes, *bounds))
        if self.orderings:
            first, second = np.array(self.orderings).T
            lifting.require(lifting.rank[first] - lifting.rank[second], self.floors)
            lifting.credit_fully(second)
        saving = lifting.variables(1, -np.inf, 0.0)
        lifting.require(-saving - excess.sum())
        lifting.maximise(saving)

    def _objective(self, table: Table, score: Array, credited: Array) -> Array:
        return credited


def explain(
    model: Model, method: Method = DEFAULT_METHOD, *, solver: AugmentedLagrangian = DEFAULT_SOLVER
) -> Explanation:
    """Find a smallest-by-inclusion set of conflicting requirements, and the least relaxation of the model.

    The relaxation minimises the sum of the changes, each as a share of its goal's tolerance or of its
    bound. Orderings and whole numbers are never relaxed. Nor are the variables' bounds if an expression is
    nonlinear, since it may be undefined beyond them.
    """
    table, method = prepare(model, method, solver)
    require_known(table, "explain")
    legend, (pairs, strict) = model._legend, method._orderings(table.structure)
    rows = list(_rows(table, legend, natural_sizes(table, method, solver), [] if strict else pairs))
    orderings = tuple(pairs) if strict else ()
    requirements = [row.requirement for row in rows] + [_ordering(legend, *pair) for pair in orderings]
    loose = _loosened(table, keep_curves=bool(orderings))
    bounds, sizes = np.array([row.sign * row.threshold for row in rows]), np.array([row.size for row in rows])
    places = tuple(row.expression for row in rows), tuple(row.sign for row in rows), orderings
    proved = True

    def attempt(chosen: list[int], stretch: float = 0.0) -> tuple[Status, np.ndarray]:
        nonlocal proved
        on = np.isin(np.arange(len(requirements)), chosen)
        switched = (
            np.where(on[: len(rows)], bounds, -np.inf),
            sizes,
            np.array(stretch),
            np.where(on[len(rows) :], 0, -np.inf),
        )
        status, certified, _, values = solve_table(loose, _Elastic(*switched, *places), solver)
        proved &= certified or status == Status.SOLVED
        return status, values

    # The search prefers the first of these: bounds and constraints make a plainer story than limits.
    everything = sorted(range(len(requirements)), key=lambda i: requirements[i].kind in ("limit", "minimum"))
    status = attempt(everything)[0]
    if status == Status.SOLVED:
        return Explanation(True, (), (), True)
    if status != Status.INFEASIBLE:
        raise ValueError(f"explain could not decide whether the model is feasible: {status.name}. {status.message}")
    conflict = _smallest_conflict(lambda chosen: attempt(chosen)[0] == Status.INFEASIBLE, [], everything, test=True)
    status, values = attempt(everything, np.inf)
    changes = _changes(table, rows, values) if status == Status.SOLVED else ()
    given = [
        *["the variables' bounds"] * (not table.is_affine),
        *["whole numbers"] * bool(table.structure.integer.any()),
    ]
    note = f", given {' and '.join(given)}" if given else ""
    return Explanation(False, tuple(requirements[i] for i in sorted(conflict)), tuple(changes), proved, note)


def _smallest_conflict(
    fails: Callable[[list[int]], bool], kept: list[int], rest: list[int], *, test: bool
) -> list[int]:
    """Junker's QuickXplain: a minimal part of `rest` that fails together with `kept`, by halving."""
    if test and fails(kept):
        return []
    if len(rest) <= 1:
        return rest
    first, second = rest[: len(rest) // 2], rest[len(rest) // 2 :]
    from_second = _smallest_conflict(fails, kept + first, second, test=True)
    return _smallest_conflict(fails, kept + from_second, first, test=bool(from_second)) + from_second


def _ordering(legend: Legend, first: int, second: int) -> Requirement:
    ahead, behind = legend.goal_names[first], legend.goal_names[second]
    return Requirement("ordering", f"{ahead} >= {behind}", f"{ahead} must stay ahead of {behind}")


def _loosened(table: Table, *, keep_curves: bool) -> Table:
    """The table with no hard rule left, and, if it is affine, with the variables as further expressions."""
    free = np.full(len(table.constraint_lower), np.inf)
    table = replace(table, constraint_lower=-free, constraint_upper=free)
    if table.is_affine:
        count, index = len(table.lower), np.arange(len(table.lower))
        identity = SparseAffine(np.ones(count), np.zeros(count), Pattern(index, index, (count, count)))
        free, start = np.full(count, np.inf), np.clip(0, table.lower, table.upper)
        table = replace(table, expressions=(*table.expressions, identity), lower=-free, upper=free, start=start)
    if not keep_curves:
        return without_limits(table)
    return replace(table, structure=replace(table.structure, soft=~table.structure.crisp, has_minimum=False))


def _rows(table: Table, legend: Legend, sizes: tuple[np.ndarray, np.ndarray], credited_order: list) -> Iterator[_Row]:
    """Every requirement but the strict orderings."""
    structure, goals = table.structure, len(table.target)
    sides = ((1.0, "lower", ">="), (-1.0, "upper", "<="))
    # Under a credited order, a goal must reach the minimum of every goal behind it.
    floors = [(goal, goal) for goal in range(goals)] + credited_order
    for goal, source in floors:
        degree = float(table.minimum[source])
        with working_precision():
            position = (
                table.by_family(lambda curve, at: curve.inverse(at), jnp.full(goals, degree))[goal] if degree else 0
            )
        name, guarded = legend.goal_names[goal], (structure.guards_below[goal], structure.guards_above[goal])
        for (sign, side, relation), guards in zip(sides, guarded, strict=True):
            limit = float(getattr(table, f"{side}_limit")[goal])
            span = abs(table.target[goal] - limit)
            if guards and source == goal and span and not structure.soft[goal]:
                label = f"{name}.{side}_limit" if all(guarded) else f"{name}.limit"
                yield _Row(
                    Requirement("limit", label, f"{name} {relation} {numbers_text(limit)}"), goal, sign, limit, span
                )
            if guards and degree:
                text = (
                    f"{name} must achieve {numbers_text(degree)}"
                    + f", to stay ahead of {legend.goal_names[source]}" * (source != goal)
                )
                requirement = Requirement("minimum", f"{legend.goal_names[source]}.minimum", text)
                yield _Row(
                    requirement, goal, sign, limit + sign * span * float(position), span or sizes[0][goal], degree
                )
    blocks = [("constraint", legend.constraints, "constraint_", goals, sizes[0][goals:])]
    blocks += [("bound", legend.variables, "", len(sizes[0]), sizes[1])] * table.is_affine
    for kind, names, prefix, first, natural in blocks:
        for index, name in enumerate(flat_names(names)):
            for sign, side, relation in sides:
                bound = float(getattr(table, prefix + side)[index])
                if np.isfinite(bound):
                    requirement = Requirement(kind, f"{name}.{side}", f"{name} {relation} {numbers_text(bound)}")
                    yield _Row(requirement, first + index, sign, bound, max(abs(bound), 1e-3 * natural[index]))


def _changes(table: Table, rows: list[_Row], values: np.ndarray) -> list[Relaxation]:
    """The numbers that the relaxed plan needs changed."""
    changes: dict[str, Relaxation] = {}
    for row in rows:
        value, name = float(values[row.expression]), row.requirement.name
        if row.sign * (row.threshold - value) <= _NOTICEABLE * row.size:
            continue
        new = value - row.sign * _MARGIN * max(row.size, abs(value))
        if row.degree is not None:
            goal = row.expression
            limit = (table.lower_limit if row.sign > 0 else table.upper_limit)[goal]
            position = 0.0 if table.structure.crisp[goal] else (new - limit) / (table.target[goal] - limit)
            with working_precision():
                new = float(table.by_family(lambda curve, at: curve(at), jnp.full(len(table.target), position))[goal])
            new = min(new, changes[name].new) if name in changes else new
        changes[name] = Relaxation(name, row.threshold if row.degree is None else row.degree, new)
    return list(changes.values())
