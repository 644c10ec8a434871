"""The five ways to state a goal."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from .._jax.tracing import is_traced
from .goals import OPEN, Goal, Labels, Stated, as_priority, given_labels
from .labelled import labels_of, snapshot
from .memberships import Linear, Membership, is_built_in
from .naming import Name, as_name
from .numbers import as_numbers
from .pitfalls import remember_data

_LINEAR = Linear()
_OPTIONAL = ["lower", "upper", "confidence", "weight_under", "weight_over"]


def _goal(
    kind: str,
    expr: Stated,
    numbers: Mapping[str, ArrayLike | None],
    membership: Membership,
    priority: ArrayLike,
    hard: bool,
    name: Name,
    labels: Labels,
) -> Goal:
    name = as_name(name)
    who = "A goal" if name is None else f"Goal {name!r}"
    if not isinstance(membership, Membership):
        raise ValueError(
            f"{who}: its membership is {membership!r}. Give an instance such as `Linear()` or `Exponential(-1)`, "
            "or wrap a function in `Custom`."
        )
    if is_traced(priority) or is_traced(hard):
        raise ValueError(f"{who}: `priority` and `hard` shape the solve, so they cannot be traced. Give plain values.")
    ranks = np.asarray(as_numbers(priority, f"{who}: its priority"))
    if not np.all(np.isfinite(ranks) & (ranks >= 1) & (ranks == np.round(ranks))):
        raise ValueError(f"{who}: its priority is {priority!r}. Give a whole number; 1 comes first.")
    if np.ndim(hard):
        raise ValueError(f"{who}: `hard` is {hard!r}. Give True or False, and split the goal if its elements differ.")
    converted: dict[str, Any] = dict.fromkeys(_OPTIONAL + ["target"] * (kind in OPEN))
    for field, value in numbers.items():
        if value is not None or field not in converted:
            converted[field] = as_numbers(value, f"{who}: its {field}")
    axes = {field: labels_of(value) for field, value in {**numbers, "priority": priority}.items()}
    given = given_labels(expr, labels, who, axes | {"membership": getattr(membership, "_labels", ())})
    settings: dict[str, Any] = {"kind": kind, "priority": as_priority(ranks), "hard": bool(hard), "name": name}
    if not is_built_in(membership):
        membership = jax.tree.map(snapshot, membership)
    goal = Goal(snapshot(expr), membership=membership, **settings, **converted, _given=given)
    remember_data(goal, expr)
    return goal


def at_least(
    expr: Stated,
    target: ArrayLike,
    limit: ArrayLike | None = None,
    *,
    membership: Membership = _LINEAR,
    priority: ArrayLike = 1,
    weight: ArrayLike = 1.0,
    minimum: ArrayLike = 0.0,
    hard: bool = True,
    name: Name = None,
    labels: Labels = None,
    confidence: ArrayLike | None = None,
) -> Goal:
    """The goal that `expr` reach `target`, and never fall under `limit`.

    Its achievement is `membership((value - limit) / (target - limit))`.

    Args:
        expr: an `Expression`, a JAX function of `x`, or coefficients: a vector or matrix, a Series or DataFrame, a
            dict by variable, or a distribution of those. An array-valued one makes a goal per element, and the
            numbers below are matched to it by label, or broadcast.
        target: the value at which the goal is fully achieved. Passing it earns nothing more.
        limit: the value at which the achievement is 0. Without one, the goal is crisp.
        membership: how the achievement rises from the limit to the target.
        priority: the goal's level; 1 comes first.
        weight: its weight within the level.
        minimum: a floor on its achievement.
        hard: if false, the goal may pass its limit and score 0.
        name: a name, or one per element.
        labels: labels along the expression's axis, or one list of them per axis.
        confidence: for `Triangular`, `Normal` or `Samples` coefficients, how surely the goal's value must hold.

    Examples:
        >>> profit = fgp.at_least([1.05, 0.3, 1.8], 66_000, limit=53_700, name="profit")
        >>> float(profit.target), float(profit.limit)
        (66000.0, 53700.0)
    """
    numbers = {"target": target, "lower": limit, "weight": weight, "minimum": minimum, "confidence": confidence}
    return _goal("at_least", expr, numbers, membership, priority, hard, name, labels)


def at_most(
    expr: Stated,
    target: ArrayLike,
    limit: ArrayLike | None = None,
    *,
    membership: Membership = _LINEAR,
    priority: ArrayLike = 1,
    weight: ArrayLike = 1.0,
    minimum: ArrayLike = 0.0,
    hard: bool = True,
    name: Name = None,
    labels: Labels = None,
    confidence: ArrayLike | None = None,
) -> Goal:
    """The goal that `expr` stay down at `target`, and never pass `limit`.

    Its achievement is `membership((limit - value) / (limit - target))`.

    Args:
        expr: an `Expression`, a function or coefficients, as for `at_least`.
        target: the value at which the goal is fully achieved. Going under it earns nothing more.
        limit: the value, above the target, at which the achievement is 0. Without one, the goal is crisp.
        membership: how the achievement rises from the limit to the target.
        priority: the goal's level; 1 comes first.
        weight: its weight within the level.
        minimum: a floor on its achievement.
        hard: if false, the goal may pass its limit and score 0.
        name: a name, or one per element.
        labels: labels along the expression's axis, or one list of them per axis.
        confidence: for `Triangular`, `Normal` or `Samples` coefficients, how surely the goal's value must hold.

    Examples:
        >>> hours = fgp.at_most([[2, 1], [1, 3]], [80, 90], limit=[100, 120], name=["cutting", "sewing"])
        >>> hours.limit.tolist()
        [100.0, 120.0]
    """
    numbers = {"target": target, "upper": limit, "weight": weight, "minimum": minimum, "confidence": confidence}
    return _goal("at_most", expr, numbers, membership, priority, hard, name, labels)


def about(
    expr: Stated,
    target: ArrayLike,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    *,
    membership: Membership = _LINEAR,
    priority: ArrayLike = 1,
    weight: ArrayLike = 1.0,
    minimum: ArrayLike = 0.0,
    hard: bool = True,
    name: Name = None,
    labels: Labels = None,
    confidence: ArrayLike | None = None,
    weight_under: ArrayLike | None = None,
    weight_over: ArrayLike | None = None,
) -> Goal:
    """The goal that `expr` equal `target`, within the limits `lower` and `upper`.

    Its achievement is the smaller of those of `at_least(expr, target, lower)` and `at_most(expr, target, upper)`.

    Args:
        expr: an `Expression`, a function or coefficients, as for `at_least`.
        target: the one value at which the goal is fully achieved.
        lower: the value, under the target, at which the achievement is 0. With neither limit, the goal is crisp.
        upper: the same above the target.
        membership: how the achievement rises from either limit to the target.
        priority: the goal's level; 1 comes first.
        weight: its weight within the level.
        minimum: a floor on its achievement.
        hard: if false, the goal may pass a limit and score 0.
        name: a name, or one per element.
        labels: labels along the expression's axis, or one list of them per axis.
        confidence: for `Triangular`, `Normal` or `Samples` coefficients, how surely the goal's value must hold.
        weight_under: for a crisp goal, what each unit under the target costs, times `weight`. By default it is 1.
        weight_over: the same over the target.

    Examples:
        >>> staff = fgp.about(lambda x: x.sum(), 50, lower=40, upper=55, name="staff")
        >>> float(staff.lower), float(staff.upper)
        (40.0, 55.0)
    """
    numbers = {
        "target": target,
        "lower": lower,
        "upper": upper,
        "weight": weight,
        "minimum": minimum,
        "confidence": confidence,
        "weight_under": weight_under,
        "weight_over": weight_over,
    }
    return _goal("about", expr, numbers, membership, priority, hard, name, labels)


def maximize(
    expr: Stated,
    *,
    priority: ArrayLike = 1,
    weight: ArrayLike = 1.0,
    name: Name = None,
    labels: Labels = None,
    confidence: ArrayLike | None = None,
) -> Goal:
    """The goal that `expr` be as high as it can, for `Lexicographic` and `Additive`.

    It adds `weight * value` to the objective, in its own units, and has no achievement. If nothing stops it, the
    status is `UNBOUNDED`.

    Args:
        expr: an `Expression`, a function or coefficients, as for `at_least`.
        priority: the goal's level; 1 comes first.
        weight: its weight within the level.
        name: a name, or one per element.
        labels: labels along the expression's axis, or one list of them per axis.
        confidence: for `Triangular`, `Normal` or `Samples` coefficients, how surely the goal's value must hold.

    Examples:
        >>> profit = fgp.maximize([3, 1], name="profit")
        >>> model = fgp.Model(fgp.Variable(2, upper=8), [profit], [fgp.Constraint([1, 1], upper=10)])
        >>> fgp.solve(model).objective.tolist()
        [26.0]
    """
    numbers = {"weight": weight, "minimum": 0.0, "confidence": confidence}
    return _goal("maximize", expr, numbers, _LINEAR, priority, True, name, labels)


def minimize(
    expr: Stated,
    *,
    priority: ArrayLike = 1,
    weight: ArrayLike = 1.0,
    name: Name = None,
    labels: Labels = None,
    confidence: ArrayLike | None = None,
) -> Goal:
    """The goal that `expr` be as low as it can. As `maximize`, but it takes `weight * value` from the objective.

    Args:
        expr: an `Expression`, a function or coefficients, as for `at_least`.
        priority: the goal's level; 1 comes first.
        weight: its weight within the level.
        name: a name, or one per element.
        labels: labels along the expression's axis, or one list of them per axis.
        confidence: for `Triangular`, `Normal` or `Samples` coefficients, how surely the goal's value must hold.

    Examples:
        >>> cost = fgp.minimize([3, 1], name="cost")
        >>> model = fgp.Model(fgp.Variable(2, upper=8), [cost], [fgp.Constraint([1, 1], lower=10)])
        >>> float(fgp.solve(model)["cost"].value)
        14.0
    """
    numbers = {"weight": weight, "minimum": 0.0, "confidence": confidence}
    return _goal("minimize", expr, numbers, _LINEAR, priority, True, name, labels)
