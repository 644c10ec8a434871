"""The result of a solve or a sweep. It holds numbers and their names, and knows nothing of solving or of reports."""

import dataclasses
import os
from typing import IO, TYPE_CHECKING, Any, overload

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from .._base.arrays import Flag, Numbers, PerGoal, PyTree, Scalar
from .._base.backend import stop_gradient
from .._base.showing import Shown, as_constraints, as_dict, as_frame, as_goals, as_plan, as_workbook
from .._base.status import Obstacle, SolveError, Status
from .._base.trees import fields_of, pytree, replace, static, take
from .._jax.precision import pack
from .._jax.tracing import is_traced
from .._model.alignment import listed
from .._model.model import Legend
from .._model.naming import flat_names

if TYPE_CHECKING:
    import pandas as pd


@pytree
class Answer:
    """The numbers of a `Solution`, with the variables flat."""

    x: Array
    achievement: PerGoal
    value: PerGoal
    shortfall: PerGoal
    objective: Array
    limits: Array  # [goals, 3]: the lower limit, the target and the upper limit. Or [goals, 2]: the limit and target.
    rows: Array | None  # [constraints, 3], if there are any: the lower bound, the value and the upper bound
    binding: Array | None  # [constraints]
    status: Scalar
    certified: Flag
    gap: Scalar
    steps: Scalar
    nodes: Scalar
    broken: Scalar  # the goal or constraint that a plan which is not solved breaks most, or that has no bound, or -1
    is_pending: Flag  # pivots alone were asked for, and the augmented Lagrangian might do better
    obstruction: Array | None = None  # [2]: the `Obstacle` to a proof, and its goal or constraint


@dataclasses.dataclass(frozen=True)
class GoalResult:
    """One goal's share of a solution. In a sweep each number has a leading axis."""

    achievement: Array
    value: Array
    shortfall: Array


@dataclasses.dataclass(frozen=True)
class Violation:
    """A hard rule that a given plan breaks, and the plan's value there: for an ordering, the first goal's lead."""

    name: str
    text: str
    value: float


@dataclasses.dataclass(frozen=True, eq=False)
class RowLabels:
    """A DataFrame's index, carried along unseen by JAX."""

    index: "pd.Index | np.ndarray"


@pytree
class Digits:
    """The bits of a 32-bit solution's numbers as they were worked out in 64, for reports and frames."""

    x: Array
    achievement: Array
    value: Array
    objective: Array
    limits: Array | None
    rows: Array | None = None


def digits_of(answer: Answer, dtype: np.dtype) -> Digits | None:
    """The digits that a float64 answer would lose in `dtype`, if any."""
    if dtype == np.float64:
        return None
    digits = Digits(answer.x, answer.achievement, answer.value, answer.objective, answer.limits, answer.rows)
    return pack(stop_gradient(digits))


def with_digits(shown: Numbers, bits: Array | None) -> np.ndarray:
    """An array in 64 bits. Its digits count only while they round to it, since the user may have changed it."""
    shown = np.asarray(shown)
    if bits is None or bits.dtype != np.uint32 or bits.shape != (*shown.shape, 2):
        return shown.astype(np.float64)
    exact = np.ascontiguousarray(bits).view(np.float64)[..., 0]
    with np.errstate(over="ignore"):
        return np.where(exact.astype(shown.dtype) == shown, exact, shown)


@pytree
class Solution(Shown):
    """A plan and how well it does. From `sweep` or `vmap`, every field has a leading axis.

    `solution["profit"]` looks a goal up by name, and `solution[3]` picks a scenario of a sweep.

    Attributes:
        x: the plan, in the structure of the model's variables. If `ok` is false, the least-violating point found.
        achievement: each goal's degree from 0 to 1, flat in goal order. NaN if `ok` is false, or it has no target.
        value: each goal's expression at `x`.
        shortfall: how far each goal is from its target, in its own units; 0 once that is met, and NaN if it has none.
        objective: what the method maximises, as a vector. NaN if `ok` is false.
        status: a `Status`, as an integer array.
        certified: whether global optimality, infeasibility or unboundedness is proved.
        gap: how much higher the first unproved level's objective might go: 0 if certified, inf if unknown.
        steps: the pivots taken and the Newton systems solved.
        nodes: the nodes searched; 0 for a model that needs no search.
        scenarios: a sweep's columns.
        sensitivity: a sweep's `Sensitivity`, if it was asked for.

    Examples:
        >>> goals = [fgp.at_least([1, 0], 8, 0, name="tables"), fgp.at_least([0, 1], 8, 0, priority=2, name="chairs")]
        >>> solution = fgp.solve(fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=10, name="wood")]))
        >>> bool(solution.ok), bool(solution.certified), float(solution["chairs"].achievement)
        (True, True, 0.25)
    """

    x: PyTree
    achievement: Array
    value: Array
    shortfall: Array
    objective: Array
    status: Array
    certified: Array
    gap: Array
    steps: Array
    nodes: Array
    scenarios: dict[str, Numbers] | None
    sensitivity: Any  # its class is built on this one
    _limits: Array | None  # as in `Answer`
    _guess: object  # what a warm start needs, which only the solver reads
    _legend: Legend = static()
    _labels: RowLabels | None = static()
    _digits: Digits | None = None
    _broken: Array | None = None  # this and the next three are as in `Answer`
    _rows: Array | None = None
    _binding: Array | None = None
    _obstruction: Array | None = None
    _traded: tuple[str, ...] | None = static(default=None)  # the goals of a `tradeoff` or a `frontier`
    _violations: tuple[Violation, ...] | None = static(default=None)  # None, unless it comes from `evaluate`

    _label = None  # the `RowLabels` of a picked scenario. It is no field, so that JAX sees all such scenarios alike.

    @property
    def ok(self) -> Array:
        """Whether the status is `SOLVED`."""
        return self.status == Status.SOLVED.value

    @property
    def violations(self) -> tuple[Violation, ...]:
        """The hard rules that a plan from `evaluate` breaks. Each has a `name`, a `text` and the plan's `value`."""
        return self._violations or ()

    @property
    def _is_scored(self) -> np.ndarray:
        """Whether there is a plan to show, if only a given one that breaks some rule."""
        return np.isin(self.status, (Status.SOLVED, Status.BROKEN))

    @property
    def goal_names(self) -> tuple[str, ...]:
        """The goals' names, in the order of `achievement`."""
        return self._legend.goal_names

    @overload
    def __getitem__(self, key: str) -> GoalResult: ...  # type: ignore[overload-overlap]

    @overload
    def __getitem__(self, key: ArrayLike | slice) -> "Solution": ...

    def __getitem__(self, key: ArrayLike | slice) -> "GoalResult | Solution":
        if isinstance(key, str):
            index = self._legend.goal_index(key)
            return GoalResult(self.achievement[..., index], self.value[..., index], self.shortfall[..., index])
        if not np.ndim(self.status):
            raise TypeError("This is one solution, so it has no scenarios to pick. Look a goal up by its name.")
        if not is_traced(key):
            take(np.broadcast_to(False, np.shape(self.status)), key)  # JAX would give the last scenario for any past it
        picked = take(self, key)
        if self._labels is None or is_traced(key) or np.ndim(picked.status) > 1:
            return picked._labelled(None)
        if np.ndim(picked.status):
            return picked._labelled(RowLabels(take(self._labels.index, key)))
        place = range(len(self._labels.index))[np.asarray(key).item()]
        picked = picked._labelled(None)
        vars(picked)["_label"] = RowLabels(self._labels.index[place : place + 1])
        return picked

    def _labelled(self, labels: RowLabels | None) -> "Solution":
        slopes = self.sensitivity and replace(self.sensitivity, solution=self.sensitivity.solution._labelled(labels))
        return replace(self, _labels=labels, sensitivity=slopes)

    def _exact(self, field: str) -> np.ndarray:
        """A field in 64 bits, with `x` flat."""
        shown = getattr(self, f"_{field}" if field in ("limits", "rows") else field)
        if field == "x":
            parts = zip(jax.tree.leaves(shown), self._legend.variables, strict=True)
            shown = np.concatenate([np.reshape(x, (*np.shape(self.status), len(names))) for x, names in parts], -1)
        return with_digits(shown, getattr(self._digits, field, None))

    def _obstacle(self, index: int = 0) -> str:
        """Why a scenario cannot be proved, or nothing."""
        if self._obstruction is None or np.ravel(self.certified)[index]:
            return ""
        obstacle, row = np.reshape(self._obstruction, (-1, 2))[index].tolist()
        if obstacle == Obstacle.NONE:
            return ""
        name = flat_names(self._legend.goals + self._legend.constraints)[row]
        return Obstacle(obstacle).explained(f"{'Goal' if row < len(self.goal_names) else 'Constraint'} {name!r}")

    def _trouble(self, index: int = 0) -> str:
        """What a failed scenario's status means, and which row is to blame if that is known."""
        is_malformed = np.ravel(self.status)[index] == Status.INVALID_INPUT
        return f"{self._meaning(index)} {'' if is_malformed else self._obstacle(index)}".rstrip()

    def _meaning(self, index: int) -> str:
        status = Status(int(np.ravel(self.status)[index]))
        row = -1 if self._broken is None else int(np.ravel(self._broken)[index])
        if status == Status.UNBOUNDED and row >= 0:
            return f"Goal {self.goal_names[row]!r} can be improved without end. {status.message}"
        if status == Status.BROKEN:
            return f"The plan breaks {listed([each.name for each in self.violations])}."
        if status != Status.NOT_CONVERGED or row < 0:
            return status.message
        name = flat_names(self._legend.goals + self._legend.constraints)[row]
        kind = "the limit or the credit of goal" if row < len(self.goal_names) else "constraint"
        return f"The last plan tried breaks {kind} {name!r}. {status.message}"

    def summary(self) -> dict[str, int]:
        """How many scenarios ended in each status that occurs."""
        counts = np.bincount(np.ravel(self.status), minlength=len(Status))
        return {status.name: int(counts[status]) for status in Status if counts[status]}

    def raise_for_status(self) -> None:
        """Raise `SolveError` unless every scenario is solved. It needs known values, so call it outside `jit`."""
        if is_traced(self.status):
            raise TypeError("raise_for_status cannot run under jit or vmap. Return the solution, or test `ok`.")
        failed = np.flatnonzero(~np.asarray(self.ok))
        if not len(failed):
            return
        first = int(failed[0])
        status = Status(int(np.ravel(self.status)[first]))
        which = f"{len(failed):,} of {self.status.size:,} scenarios failed; number {first} is "
        raise SolveError(f"{which if self.status.ndim else ''}{status.name}. {self._trouble(first)}", status)

    def plan(self, name: str | None = None) -> Any:  # noqa: ANN401 (its type follows the variable's shape)
        """The plan in 64 bits, with its labels: a number, a Series or a DataFrame, in the variable's own shape.

        The last axis gives the columns, and the others the index. A sweep's scenarios are the first axis. Where `ok`
        is false there is no plan, and the numbers are NaN.

        Args:
            name: which array of variables. With none, a model that has several gives a dict of them, or one table if
                all are single numbers.
        """
        return as_plan(self, name)

    def goals(self) -> "pd.DataFrame":
        """A row per goal (and scenario): `level`, `value`, `target`, `limit`, `achievement` and `shortfall`.

        A number that a goal does not have is NaN. `about` shows the limit on the side where its value lies.
        """
        return as_goals(self)

    def constraints(self) -> "pd.DataFrame":
        """A row per constraint (and scenario): `value`, `lower`, `upper`, `slack` to the nearer bound, `binding`."""
        return as_constraints(self)

    def to_dict(self) -> dict[str, Any]:
        """The status, objective, plan, goals and constraints, ready for strict JSON: None stands for NaN and infinity.

        A sweep gives `{"scenarios": [...]}`, where each also has its `scenario` label and its `parameters`.
        """
        return as_dict(self)

    def to_excel(self, path: "str | os.PathLike | IO[bytes]", *, sensitivity: object = None) -> None:
        """Write a sheet for each array of variables, and `goals`, `constraints` and `summary`. It needs openpyxl.

        The workbook opens on one more, `overview`, which is made to be read.

        Args:
            path: an `.xlsx` file, which is replaced, or an open binary file.
            sensitivity: this solution's `Sensitivity`, for further sheets. A sweep that has one writes it unasked.
        """
        as_workbook(self, path, self.sensitivity if sensitivity is None else sensitivity)

    def to_frame(self) -> "pd.DataFrame":
        """A pandas DataFrame with a row per scenario (or one row).

        The columns are the scenario's own, `status`, `certified`, `objective` (numbered if there are several),
        each goal's achievement under the goal's name, and each variable. A goal or variable whose name is
        taken gets `achievement` or `plan` put before it.
        """
        return as_frame(self)


def make_solution(
    answer: Answer,
    legend: Legend,
    *,
    digits: Digits | None,
    guess: object = None,
    labels: RowLabels | None = None,
) -> Solution:
    """Name an answer's numbers."""
    numbers = fields_of(answer) | {"x": legend.unflatten(answer.x)}
    for private in ("broken", "limits", "rows", "binding", "obstruction"):
        numbers[f"_{private}"] = numbers.pop(private)
    del numbers["is_pending"]
    return Solution(
        **numbers,
        scenarios=None,
        sensitivity=None,
        _guess=guess,
        _digits=digits,
        _legend=legend,
        _labels=labels,
    )
