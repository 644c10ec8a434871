"""One model under several methods or priority orders, side by side."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from .._display import Grid, Report, numbers_text, optional
from .._formulation.stages import Method
from .._model.goals import as_priority
from .._model.model import Model
from .._model.naming import flat_names
from .._solution import Solution
from .._solve import DEFAULT_METHOD, DEFAULT_SOLVER, solve
from .._solver.settings import AugmentedLagrangian
from .._status import Status
from .._trees import replace


@dataclasses.dataclass(frozen=True, eq=False)
class Comparison(Report):
    """Solutions by label. `comparison[label]` picks one."""

    solutions: dict[str, Solution]

    def __getitem__(self, label: str) -> Solution:
        return self.solutions[label]

    def to_frame(self) -> Any:
        """A DataFrame with a row per solution, and the columns of `Solution.to_frame`."""
        frames = [solution.to_frame().set_axis([label]) for label, solution in self.solutions.items()]
        return optional("pandas", "pandas").concat(frames)

    def _sections(self) -> list[str | Grid]:
        legend = next(iter(self.solutions.values()))._legend
        columns: dict[str, Any] = {"": ["status", "objective", *legend.goal_names, *flat_names(legend.variables)]}
        for label, solution in self.solutions.items():
            x = np.concatenate([np.ravel(part) for part in jax.tree.leaves(solution.x)])
            numbers = *np.round(np.asarray(solution.achievement, float), 6), *np.where(solution.ok, x, np.nan)
            columns[label] = [Status(int(solution.status)).name, numbers_text(solution.objective), *numbers]
        return [Grid(columns)]


def compare(
    model: Model,
    methods: Method | Iterable[Method] | Mapping[str, Method] = DEFAULT_METHOD,
    *,
    orders: Mapping[str, Any] | None = None,
    solver: AugmentedLagrangian = DEFAULT_SOLVER,
) -> Comparison:
    """Solve a model under each method and each priority order.

    Args:
        model: the model.
        methods: a method, several, or a dict of them by label.
        orders: priority orders by label. An order lists levels, first to last, each a goal's name or a list
            of names. Goals that it leaves out share one last level. None stands for the model's own order.
        solver: the solver's settings.
    """
    if not isinstance(methods, Mapping):
        listed = [methods] if isinstance(methods, Method) else list(methods)
        kinds = [type(method).__name__ for method in listed]
        labels = [
            kind if kinds.count(kind) == 1 else f"{kind} {kinds[: i + 1].count(kind)}" for i, kind in enumerate(kinds)
        ]
        methods = dict(zip(labels, listed, strict=True))
    if not methods:
        raise ValueError("compare needs at least one method.")
    if orders is not None and not isinstance(orders, Mapping):
        raise ValueError("orders must be a dict by label, such as {'profit first': ['profit']}.")
    solutions = {}
    for order_label, order in (orders or {"": None}).items():
        ordered = model if order is None else _reordered(model, order)
        for label, method in methods.items():
            parts = [str(label)] * (len(methods) > 1 or not orders) + [str(order_label)] * bool(orders)
            solutions[", ".join(parts)] = solve(ordered, method, solver=solver)
    return Comparison(solutions)


def _reordered(model: Model, order: Any) -> Model:
    legend, order = model._legend, [order] if isinstance(order, str) else list(order)
    priorities = np.full(len(legend.goal_names), len(order) + 1)
    for level, names in enumerate(order, start=1):
        for name in [names] if isinstance(names, str) else names:
            if np.any(priorities[legend.goal_index(name)] <= len(order)):
                raise ValueError(f"Goal {name!r} is in the order twice. Put it on one level.")
            priorities[legend.goal_index(name)] = level
    parts = np.split(priorities, np.cumsum([len(names) for names in legend.goals])[:-1])
    goals = [
        replace(g, priority=as_priority(p.reshape(g._shape or ()))) for g, p in zip(model.goals, parts, strict=True)
    ]
    return Model(model.variables, goals, model.constraints)
