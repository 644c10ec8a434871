"""The result of a solve or a sweep."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ._core import Answer
from ._display import Grid, Report, numbers_text, optional
from ._levels import Guess
from ._model.model import Legend
from ._model.naming import flat_names
from ._numbers import Array, is_traced
from ._status import SolveError, Status
from ._trees import pytree, replace, static, take


@dataclasses.dataclass(frozen=True)
class GoalResult:
    """One goal's share of a solution. In a sweep each number has a leading axis."""

    achievement: Array
    value: Array
    shortfall: Array


@dataclasses.dataclass(frozen=True, eq=False)
class RowLabels:
    """A DataFrame's index, carried along unseen by JAX."""

    index: Any


@pytree
class Solution(Report):
    """A plan and how well it does. From `sweep` or `vmap`, every field has a leading axis.

    `solution["profit"]` looks a goal up by name, and `solution[3]` picks a scenario of a sweep.

    Attributes:
        x: the plan, in the structure of the model's variables. If `ok` is false, the least-violating point found.
        achievement: each goal's degree from 0 to 1, flat in goal order. NaN if `ok` is false.
        value: each goal's expression at `x`.
        shortfall: how far each goal is from its target, in its own units; 0 once the target is met.
        objective: what the method maximises, as a vector. NaN if `ok` is false.
        status: a `Status`, as an integer array.
        certified: whether global optimality, or infeasibility, is proved.
        gap: how much higher the first unproved level's objective might go: 0 if certified, inf if unknown.
        steps: the Newton systems solved.
        nodes: the nodes searched; 0 for a model that needs no search.
        scenarios: a sweep's columns.
        sensitivity: a sweep's `Sensitivity`, if it was asked for.
    """

    x: Any
    achievement: Array
    value: Array
    shortfall: Array
    objective: Array
    status: Array
    certified: Array
    gap: Array
    steps: Array
    nodes: Array
    scenarios: dict[str, Array] | None
    sensitivity: Any
    _limits: Array | None  # each goal's lower limit, target and upper limit
    _guess: Guess | None
    _legend: Legend = static()
    _labels: RowLabels | None = static()

    @property
    def ok(self) -> Array:
        """Whether the status is `SOLVED`."""
        return self.status == Status.SOLVED.value

    @property
    def goal_names(self) -> tuple[str, ...]:
        """The goals' names, in the order of `achievement`."""
        return self._legend.goal_names

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            index = self._legend.goal_index(key)
            return GoalResult(self.achievement[..., index], self.value[..., index], self.shortfall[..., index])
        if not np.ndim(self.status):
            raise TypeError("This is one solution, so it has no scenarios to pick. Look a goal up by its name.")
        picked = take(self, key)
        keeps_labels = self._labels is not None and np.ndim(picked.status) == 1
        return replace(picked, _labels=RowLabels(self._labels.index[key]) if keeps_labels else None)  # type: ignore[union-attr]

    def summary(self) -> dict[str, int]:
        """How many scenarios ended in each status that occurs."""
        counts = np.bincount(np.ravel(self.status), minlength=len(Status))
        return {status.name: int(counts[status]) for status in Status if counts[status]}

    def raise_for_status(self) -> None:
        """Raise `SolveError` unless every scenario is solved. It needs known values, so call it outside `jit`."""
        if is_traced(self.status):
            raise TypeError("raise_for_status cannot run under jit or vmap. Return the solution, or test `ok`.")
        failed = np.flatnonzero(~np.asarray(self.ok))
        if len(failed):
            status = Status(int(np.ravel(self.status)[failed[0]]))
            where = f"{len(failed):,} of {self.status.size:,} scenarios failed; number {failed[0]} is " * bool(
                self.status.ndim
            )
            raise SolveError(f"{where}{status.name}. {status.message}", status)

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row per scenario (or one row).

        The columns are the scenario's own, `status`, `certified`, `objective` (numbered if there are several),
        each goal's achievement under the goal's name, and each variable. A goal or variable whose name is
        taken gets `achievement` or `plan` put before it.
        """
        pandas, count = optional("pandas", "pandas"), np.size(self.status)
        columns: dict[str, Any] = {}

        def add(names: Any, values: Any, prefix: str) -> None:
            for name, column in zip(names, np.reshape(values, (count, len(names))).T, strict=True):
                while name in columns:
                    name = f"{prefix} {name}"
                columns[name] = column

        for name, values in (self.scenarios or {}).items():
            places = np.ndindex(np.shape(values)[np.ndim(self.status) :])
            add([f"{name}[{', '.join(map(str, place))}]" if place else name for place in places], values, "scenario")
        add(["status"], np.array([status.name for status in Status], object)[np.asarray(self.status)], "solution")
        add(["certified"], self.certified, "solution")
        levels = self.objective.shape[-1]
        add(
            [f"objective_{level + 1}" for level in range(levels)] if levels > 1 else ["objective"],
            self.objective,
            "solution",
        )
        add(self.goal_names, self.achievement, "achievement")
        for names, values in zip(self._legend.variables, jax.tree.leaves(self.x), strict=True):
            add(list(names), values, "plan")
        return pandas.DataFrame(columns, index=None if self._labels is None else self._labels.index)

    def _sections(self) -> list[str | Grid]:
        if is_traced(self) or self.achievement.ndim != np.ndim(self.status) + 1:
            return [repr(self)]
        return self._batch_sections() if np.ndim(self.status) else self._single_sections()

    def _single_sections(self) -> list[str | Grid]:
        status, legend = Status(int(self.status)), self._legend
        if status == Status.SOLVED:
            unproved = "a local optimum" if np.isinf(self.gap) else f"not proved optimal, gap {numbers_text(self.gap)}"
            verdict = "proved optimal" if self.certified else unproved
            head = f"SOLVED ({verdict}). Objective: {numbers_text(self.objective)}"
        else:
            head = f"{status.name}{' (proved)' * bool(self.certified)}. {status.message}"
        goals: dict[str, Any] = {
            "goal": self.goal_names,
            "level": legend.goal_priorities,
            "value": np.asarray(self.value),
        }
        if self._limits is not None:
            limits = np.asarray(self._limits)
            goals["target"] = limits[:, 1]
            goals["limit"] = [
                " to ".join(numbers_text(limit) for limit in (low, high) if limit != target) or "crisp"
                for low, target, high in limits
            ]
        goals["achievement"] = np.round(np.asarray(self.achievement, float), 6)
        x = np.concatenate([np.ravel(part) for part in jax.tree.leaves(self.x)])
        x = np.where(np.abs(x) < 1e-12 * np.max(np.abs(x)), 0, x)
        return [head, Grid({"variable": flat_names(legend.variables), "value": x}), Grid(goals)]

    def _batch_sections(self) -> list[str | Grid]:
        counts = ", ".join(f"{count:,} {name}" for name, count in self.summary().items())
        head = f"{np.size(self.status):,} scenarios: {counts or 'none'}. {int(np.sum(self.certified)):,} certified."
        solved = np.asarray(self.achievement, float)[np.asarray(self.ok)]
        if not len(solved):
            return [head]
        spread = {"lowest": solved.min(0), "mean": solved.mean(0), "highest": solved.max(0)}
        columns = {f"{name} achievement": np.round(values, 6) for name, values in spread.items()}
        return [head, Grid({"goal": self.goal_names, "level": self._legend.goal_priorities, **columns})]


def make_solution(answer: Answer, legend: Legend, **extras: Any) -> Solution:
    """Name an answer's numbers. `extras` are the optional fields, without their underscores."""
    fields = {field.name: getattr(answer, field.name) for field in dataclasses.fields(answer)}
    return Solution(
        **(fields | {"x": legend.unflatten(answer.x)}),
        scenarios=extras.get("scenarios"),
        sensitivity=extras.get("sensitivity"),
        _limits=extras.get("limits"),
        _guess=extras.get("guess"),
        _legend=legend,
        _labels=extras.get("labels"),
    )
