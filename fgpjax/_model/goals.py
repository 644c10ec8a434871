"""Goals and constraints, as the user states them."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._numbers import Array, Rule, as_numbers, is_traced, not_finite
from .._trees import pytree, static
from .memberships import Linear, Membership
from .naming import as_name
from .variables import bound_rules

_LINEAR = Linear()


@pytree
class Goal:
    """A goal, made by `at_least`, `at_most` or `about`. A limit that is absent is None."""

    expr: Any
    target: Array
    lower: Array | None
    upper: Array | None
    membership: Membership
    weight: Array
    minimum: Array
    kind: str = static()
    priority: Any = static()
    hard: bool = static()
    name: str | tuple[str, ...] | None = static()
    _shape: tuple[int, ...] | None = static(default=None)  # known once the goal is in a model

    @property
    def limit(self) -> Array | None:
        """The limit of a one-sided goal."""
        return self.upper if self.kind == "at_most" else self.lower

    @property
    def _is_crisp(self) -> bool:
        return self.lower is None and self.upper is None

    def _rules(self) -> Iterator[Rule]:
        target = self.target
        yield Rule(not_finite(target), "its target is {}. Give a finite number.", (target,))
        for limit, side, opposite in ((self.lower, "below", "at_most"), (self.upper, "above", "at_least")):
            if limit is None:
                continue
            yield Rule(not_finite(limit), "its limit is {}. Give a finite number, or none for a crisp goal.", (limit,))
            other = "" if self.kind == "about" else f", use `{opposite}`"
            yield Rule(
                limit >= target if side == "below" else limit <= target,
                f"its limit {{}} must be {side} its target {{}}. Move the limit{other}, or drop it for a crisp goal.",
                (limit, target),
            )
        weight, minimum = self.weight, self.minimum
        yield Rule((weight < 0) | not_finite(weight), "its weight is {}. Give a finite weight of 0 or more.", (weight,))
        yield Rule(~((minimum >= 0) & (minimum <= 1)), "its minimum is {}. Give a degree from 0 to 1.", (minimum,))
        yield from self.membership._rules()


def _goal(kind: str, expr: Any, numbers: dict[str, Any], membership: Any, priority: Any, hard: Any, name: Any) -> Goal:
    name = as_name(name)
    who = "A goal" if name is None else f"Goal {name!r}"
    if not isinstance(membership, Membership):
        raise ValueError(
            f"{who}: its membership is {membership!r}. Give an instance such as `Linear()` or `Exponential(-1)`, "
            "or wrap a function in `Custom`."
        )
    if is_traced(priority) or is_traced(hard):
        raise ValueError(f"{who}: `priority` and `hard` shape the solve, so they cannot be traced. Give plain values.")
    ranks = as_numbers(priority, f"{who}: its priority")
    if not np.all(np.isfinite(ranks) & (ranks >= 1) & (ranks == np.round(ranks))):
        raise ValueError(f"{who}: its priority is {priority!r}. Give a whole number; 1 comes first.")
    if np.ndim(hard):
        raise ValueError(f"{who}: `hard` is {hard!r}. Give True or False, and split the goal if its elements differ.")
    converted: dict[str, Any] = {"lower": None, "upper": None}
    for field, value in numbers.items():
        if value is not None or field not in converted:
            converted[field] = as_numbers(value, f"{who}: its {field}")
    return Goal(
        expr, membership=membership, kind=kind, priority=as_priority(ranks), hard=bool(hard), name=name, **converted
    )


def as_priority(ranks: np.ndarray) -> Any:
    """Priorities as an integer or nested tuples, which can be part of a pytree's structure."""
    return tuple(map(as_priority, ranks)) if ranks.ndim else int(ranks)


def at_least(
    expr: Any,
    target: Any,
    limit: Any = None,
    *,
    membership: Membership = _LINEAR,
    priority: Any = 1,
    weight: Any = 1.0,
    minimum: Any = 0.0,
    hard: bool = True,
    name: Any = None,
) -> Goal:
    """The goal that `expr` reach `target`, and never fall under `limit`.

    Args:
        expr: a JAX function of `x`, or a coefficient vector or matrix, dense or sparse. An array-valued
            expression makes one goal per element, and the numbers below are broadcast to it.
        target: the value at which the goal is fully achieved. Passing it earns nothing more.
        limit: the value at which the achievement is 0. Without one, the goal is crisp.
        membership: how the achievement rises from the limit to the target.
        priority: the goal's level; 1 comes first.
        weight: its weight within the level.
        minimum: a floor on its achievement.
        hard: if false, the goal may pass its limit and score 0.
        name: a name, or one per element.
    """
    numbers = {"target": target, "lower": limit, "weight": weight, "minimum": minimum}
    return _goal("at_least", expr, numbers, membership, priority, hard, name)


def at_most(
    expr: Any,
    target: Any,
    limit: Any = None,
    *,
    membership: Membership = _LINEAR,
    priority: Any = 1,
    weight: Any = 1.0,
    minimum: Any = 0.0,
    hard: bool = True,
    name: Any = None,
) -> Goal:
    """The goal that `expr` stay down at `target`, and never pass `limit`. The rest is as for `at_least`."""
    numbers = {"target": target, "upper": limit, "weight": weight, "minimum": minimum}
    return _goal("at_most", expr, numbers, membership, priority, hard, name)


def about(
    expr: Any,
    target: Any,
    lower: Any = None,
    upper: Any = None,
    *,
    membership: Membership = _LINEAR,
    priority: Any = 1,
    weight: Any = 1.0,
    minimum: Any = 0.0,
    hard: bool = True,
    name: Any = None,
) -> Goal:
    """The goal that `expr` equal `target`, within the limits `lower` and `upper`. The rest is as for `at_least`."""
    numbers = {"target": target, "lower": lower, "upper": upper, "weight": weight, "minimum": minimum}
    return _goal("about", expr, numbers, membership, priority, hard, name)


@pytree
class Constraint:
    """The hard rule `lower <= expr(x) <= upper`, element by element. Equal bounds make an equality."""

    expr: Any
    lower: Array
    upper: Array
    name: str | tuple[str, ...] | None = static()
    _shape: tuple[int, ...] | None = static(default=None)

    def __init__(self, expr: Any, lower: Any = -math.inf, upper: Any = math.inf, *, name: Any = None) -> None:
        name = as_name(name)
        who = "A constraint" if name is None else f"Constraint {name!r}"
        lower = as_numbers(-math.inf if lower is None else lower, f"{who}: its lower bound")
        upper = as_numbers(math.inf if upper is None else upper, f"{who}: its upper bound")
        self.__dict__.update(expr=expr, lower=lower, upper=upper, name=name)

    def _rules(self) -> Iterator[Rule]:
        return bound_rules(self.lower, self.upper)
