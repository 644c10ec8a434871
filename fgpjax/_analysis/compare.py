"""One model under several methods or priority orders, side by side."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from .._base.showing import Shown, as_frame
from .._base.trees import replace
from .._engines.settings import Solver
from .._methods.method import Method
from .._model.goals import as_priority
from .._model.model import Model
from .._solve.entry import solve
from .._solve.inputs import DEFAULT_METHOD, DEFAULT_SOLVER
from .._solve.solution import Solution

if TYPE_CHECKING:
    import pandas as pd

Order: TypeAlias = str | Iterable[str | Iterable[str]]


@dataclasses.dataclass(frozen=True, eq=False)
class Comparison(Shown):
    """Solutions by label. `comparison[label]` picks one.

    Attributes:
        solutions: the solutions of one model's variants, by label.

    Examples:
        >>> goals = [fgp.at_least([1, 0], 8, 0, name="tables"), fgp.at_least([0, 1], 8, 0, priority=2, name="chairs")]
        >>> model = fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=10, name="wood")])
        >>> fgp.Comparison({"today": fgp.solve(model)}).to_frame()["chairs"].round(6).to_dict()
        {'today': 0.25}
    """

    solutions: dict[str, Solution]

    def __getitem__(self, label: str) -> Solution:
        return self.solutions[label]

    def to_frame(self) -> "pd.DataFrame":
        """A row per solution: the columns of `Solution.to_frame`, and `<name> value` for each goal with no target."""
        return as_frame(self)


def compare(
    model: Model,
    methods: Method | Iterable[Method] | Mapping[str, Method] = DEFAULT_METHOD,
    *,
    orders: Mapping[str, Order | None] | None = None,
    solver: Solver = DEFAULT_SOLVER,
) -> Comparison:
    """Solve a model under each method and each priority order.

    Args:
        model: the model.
        methods: a method, several, or a dict of them by label.
        orders: priority orders by label. An order lists levels, first to last, each a goal's name or a list
            of names. Goals that it leaves out share one last level. None stands for the model's own order.
        solver: the engine and its settings: `AugmentedLagrangian` or `Highs`.

    Examples:
        >>> goals = [fgp.at_least([1, 0], 8, 0, name="tables"), fgp.at_least([0, 1], 8, 0, priority=2, name="chairs")]
        >>> model = fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=10, name="wood")])
        >>> fgp.compare(model, orders={"as given": None, "chairs first": ["chairs"]})["chairs first"].x.tolist()
        [2.0, 8.0]
    """
    if not isinstance(methods, Mapping):
        methods = _labelled([methods] if isinstance(methods, Method) else list(methods))
    if not methods:
        raise ValueError("compare needs at least one method.")
    if orders is not None and not isinstance(orders, Mapping):
        raise ValueError("orders must be a dict by label, such as {'profit first': ['profit']}.")
    solutions = {}
    for order_label, order in (orders or {"": None}).items():
        ordered = model if order is None else _reordered(model, order)
        for label, method in methods.items():
            parts = [label] if len(methods) > 1 or not orders else []
            parts += [order_label] if orders else []
            solutions[", ".join(map(str, parts))] = solve(ordered, method, solver=solver)
    return Comparison(solutions)


def _labelled(methods: list[Method]) -> dict[str, Method]:
    """By their classes' names, numbered where a class occurs twice."""
    kinds = [type(method).__name__ for method in methods]
    labelled = {}
    for place, (kind, method) in enumerate(zip(kinds, methods, strict=True)):
        number = kinds[: place + 1].count(kind)
        labelled[kind if kinds.count(kind) == 1 else f"{kind} {number}"] = method
    return labelled


def _reordered(model: Model, order: Order) -> Model:
    legend = model._legend
    order = [order] if isinstance(order, str) else list(order)
    priorities = np.full(len(legend.goal_names), len(order) + 1)
    for level, names in enumerate(order, start=1):
        for name in [names] if isinstance(names, str) else names:
            if np.any(priorities[legend.goal_index(name)] <= len(order)):
                raise ValueError(f"Goal {name!r} is in the order twice. Put it on one level.")
            priorities[legend.goal_index(name)] = level
    parts = zip(model.goals, legend.by_goal(priorities), strict=True)
    goals = [replace(goal, priority=as_priority(priority)) for goal, priority in parts]
    return Model(model.variables, goals, model.constraints)
