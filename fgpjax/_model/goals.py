"""Goals and constraints, as the user states them."""

import math
import operator
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Numbers
from .._base.trees import pytree, static
from .._jax.tracing import is_traced
from .expressions import ExpressionLike
from .labels import Axes, Axis, is_list, labels_of
from .memberships import Linear, Membership
from .naming import Name, as_name
from .numbers import as_numbers
from .rules import Rule, not_finite
from .variables import bound_rules
from .warnings import warn

_LINEAR = Linear()

# These are told from an infinity that the user gave by their identity.
_NO_LOWER = float("-inf")
_NO_UPPER = float("inf")

# Kinds of goal.
WANT_MORE = "at_least", "maximize"
WANT_LESS = "at_most", "minimize"
OPEN = "maximize", "minimize"  # with no target

Labels: TypeAlias = Iterable[object] | None  # along the one axis, or a list for each
Priority: TypeAlias = int | tuple["Priority", ...]


class Given(NamedTuple):
    """The labels of a goal or a constraint, until it is in a model and they can be matched."""

    readings: tuple[tuple[Axis, ...], ...]  # of its own `labels`, of which its shape picks one
    numbers: tuple[tuple[str, tuple[Axis, ...]], ...]  # of each field that had some


def _given(labels: Labels, who: str, fields: Mapping[str, tuple[Axis, ...]]) -> Given | None:
    if labels is not None and not is_list(labels):
        raise ValueError(f"{who}: its labels are {labels!r}. Give a list, or one list per axis.")
    readings: list[tuple[Axis, ...]] = []
    if labels is not None:
        items = labels if isinstance(labels, Collection) else list(labels)
        readings.append((Axis.of(items),))
        if all(map(is_list, items)) and not hasattr(labels, "nlevels"):
            readings.insert(0, tuple(Axis.of(cast(Iterable, item)) for item in items))
    numbers = tuple((field, axes) for field, axes in fields.items() if axes)
    return Given(tuple(readings), numbers) if readings or numbers else None


@pytree
class Goal:
    """A goal, made by `at_least`, `at_most`, `about`, `maximize` or `minimize`. A number that is absent is None."""

    expr: Any  # as the user gave it, and an `Expression` once the goal is in a model
    target: Numbers | None
    lower: Numbers | None
    upper: Numbers | None
    membership: Membership
    weight: Numbers
    minimum: Numbers
    kind: str = static()
    priority: Priority = static()
    hard: bool = static()
    name: str | tuple[str, ...] | None = static()
    _shape: tuple[int, ...] | None = static(default=None)  # known once the goal is in a model
    _rounded: bool = static(default=False)  # and so is whether its coefficients arrived in 32 bits
    _axes: Axes | None = static(default=None)  # and so are its labels
    _given: Given | None = static(default=None)

    @property
    def limit(self) -> Numbers | None:
        """The limit of a one-sided goal."""
        return self.upper if self.kind == "at_most" else self.lower

    @property
    def _is_crisp(self) -> bool:
        return self.lower is None and self.upper is None

    def _rules(self) -> Iterator[Rule]:
        target = self.target
        if target is not None:
            yield Rule(not_finite, "its target is {}. Give a finite number.", (target,))
        for limit, side, opposite in ((self.lower, "below", "at_most"), (self.upper, "above", "at_least")):
            if limit is None or target is None:
                continue
            yield Rule(not_finite, "its limit is {}. Give a finite number, or none for a crisp goal.", (limit,))
            other = "" if self.kind == "about" else f", use `{opposite}`"
            yield Rule(
                operator.ge if side == "below" else operator.le,
                f"its limit {{}} must be {side} its target {{}}. Move the limit{other}, or drop it for a crisp goal.",
                (limit, target),
            )
        weight = self.weight
        minimum = self.minimum
        yield Rule(_is_no_weight, "its weight is {}. Give a finite weight of 0 or more.", (weight,))
        yield Rule(_is_no_degree, "its minimum is {}. Give a degree from 0 to 1.", (minimum,))
        yield from self.membership._rules()


def _is_no_weight(weight: Numbers) -> Numbers:
    return (weight < 0) | not_finite(weight)


def _is_no_degree(degree: Numbers) -> Numbers:
    return ~((degree >= 0) & (degree <= 1))


def _goal(
    kind: str,
    expr: ExpressionLike,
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
    ranks = as_numbers(priority, f"{who}: its priority")
    if not np.all(np.isfinite(ranks) & (ranks >= 1) & (ranks == np.round(ranks))):
        raise ValueError(f"{who}: its priority is {priority!r}. Give a whole number; 1 comes first.")
    if np.ndim(hard):
        raise ValueError(f"{who}: `hard` is {hard!r}. Give True or False, and split the goal if its elements differ.")
    converted: dict[str, Any] = {"lower": None, "upper": None} | ({"target": None} if kind in OPEN else {})
    for field, value in numbers.items():
        if value is not None or field not in converted:
            converted[field] = as_numbers(value, f"{who}: its {field}")
    axes = {field: labels_of(value) for field, value in {**numbers, "priority": priority}.items()}
    given = _given(labels, who, axes | {"membership": getattr(membership, "_labels", ())})
    settings: dict[str, Any] = {"kind": kind, "priority": as_priority(ranks), "hard": bool(hard), "name": name}
    return Goal(expr, membership=membership, **settings, **converted, _given=given)


def as_priority(ranks: Numbers) -> Priority:
    """Priorities as an integer or nested tuples, which can be part of a pytree's structure."""
    return tuple(map(as_priority, ranks)) if ranks.ndim else int(ranks)


def at_least(
    expr: ExpressionLike,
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
) -> Goal:
    """The goal that `expr` reach `target`, and never fall under `limit`.

    Its achievement is `membership((value - limit) / (target - limit))`.

    Args:
        expr: a JAX function of `x`, or coefficients: a vector or matrix, a Series or DataFrame, or a dict by
            variable. An array-valued expression makes one goal per element, and the numbers below are matched to it
            by label, or broadcast.
        target: the value at which the goal is fully achieved. Passing it earns nothing more.
        limit: the value at which the achievement is 0. Without one, the goal is crisp.
        membership: how the achievement rises from the limit to the target.
        priority: the goal's level; 1 comes first.
        weight: its weight within the level.
        minimum: a floor on its achievement.
        hard: if false, the goal may pass its limit and score 0.
        name: a name, or one per element.
        labels: labels along the expression's axis, or one list of them per axis.

    Examples:
        >>> profit = fgp.at_least([1.05, 0.3, 1.8], 66_000, limit=53_700, name="profit")
        >>> float(profit.target), float(profit.limit)
        (66000.0, 53700.0)
    """
    numbers = {"target": target, "lower": limit, "weight": weight, "minimum": minimum}
    return _goal("at_least", expr, numbers, membership, priority, hard, name, labels)


def at_most(
    expr: ExpressionLike,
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
) -> Goal:
    """The goal that `expr` stay down at `target`, and never pass `limit`.

    Its achievement is `membership((limit - value) / (limit - target))`.

    Args:
        expr: a JAX function of `x`, or coefficients, as for `at_least`.
        target: the value at which the goal is fully achieved. Going under it earns nothing more.
        limit: the value, above the target, at which the achievement is 0. Without one, the goal is crisp.
        membership: how the achievement rises from the limit to the target.
        priority: the goal's level; 1 comes first.
        weight: its weight within the level.
        minimum: a floor on its achievement.
        hard: if false, the goal may pass its limit and score 0.
        name: a name, or one per element.
        labels: labels along the expression's axis, or one list of them per axis.

    Examples:
        >>> hours = fgp.at_most([[2, 1], [1, 3]], [80, 90], limit=[100, 120], name=["cutting", "sewing"])
        >>> hours.limit.tolist()
        [100.0, 120.0]
    """
    numbers = {"target": target, "upper": limit, "weight": weight, "minimum": minimum}
    return _goal("at_most", expr, numbers, membership, priority, hard, name, labels)


def about(
    expr: ExpressionLike,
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
) -> Goal:
    """The goal that `expr` equal `target`, within the limits `lower` and `upper`.

    Its achievement is the smaller of those of `at_least(expr, target, lower)` and `at_most(expr, target, upper)`.

    Args:
        expr: a JAX function of `x`, or coefficients, as for `at_least`.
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

    Examples:
        >>> staff = fgp.about(lambda x: x.sum(), 50, lower=40, upper=55, name="staff")
        >>> float(staff.lower), float(staff.upper)
        (40.0, 55.0)
    """
    numbers = {"target": target, "lower": lower, "upper": upper, "weight": weight, "minimum": minimum}
    return _goal("about", expr, numbers, membership, priority, hard, name, labels)


def maximize(
    expr: ExpressionLike, *, priority: ArrayLike = 1, weight: ArrayLike = 1.0, name: Name = None, labels: Labels = None
) -> Goal:
    """The goal that `expr` be as high as it can, for `Lexicographic` and `Additive`.

    It adds `weight * value` to the objective, in its own units, and has no achievement. If nothing stops it, the
    status is `UNBOUNDED`.

    Args:
        expr: a JAX function of `x`, or coefficients, as for `at_least`.
        priority: the goal's level; 1 comes first.
        weight: its weight within the level.
        name: a name, or one per element.
        labels: labels along the expression's axis, or one list of them per axis.

    Examples:
        >>> profit = fgp.maximize([3, 1], name="profit")
        >>> model = fgp.Model(fgp.Variable(2, upper=8), [profit], [fgp.Constraint([1, 1], upper=10)])
        >>> fgp.solve(model).objective.tolist()
        [26.0]
    """
    return _goal("maximize", expr, {"weight": weight, "minimum": 0.0}, _LINEAR, priority, True, name, labels)


def minimize(
    expr: ExpressionLike, *, priority: ArrayLike = 1, weight: ArrayLike = 1.0, name: Name = None, labels: Labels = None
) -> Goal:
    """The goal that `expr` be as low as it can. As `maximize`, but it takes `weight * value` from the objective.

    Args:
        expr: a JAX function of `x`, or coefficients, as for `at_least`.
        priority: the goal's level; 1 comes first.
        weight: its weight within the level.
        name: a name, or one per element.
        labels: labels along the expression's axis, or one list of them per axis.

    Examples:
        >>> cost = fgp.minimize([3, 1], name="cost")
        >>> model = fgp.Model(fgp.Variable(2, upper=8), [cost], [fgp.Constraint([1, 1], lower=10)])
        >>> float(fgp.solve(model)["cost"].value)
        14.0
    """
    return _goal("minimize", expr, {"weight": weight, "minimum": 0.0}, _LINEAR, priority, True, name, labels)


@pytree
class Constraint:
    """The hard rule `lower <= expr(x) <= upper`, element by element. Equal bounds make an equality.

    Args:
        expr: a JAX function of `x`, or coefficients, as for `at_least`.
        lower: the lower bounds, broadcast to the expression's shape.
        upper: the upper bounds.
        name: a name, or one per element.
        labels: labels along the expression's axis, or one list of them per axis.

    Examples:
        >>> wood = fgp.Constraint([1, 1], upper=10, name="wood")
        >>> float(wood.lower), float(wood.upper)
        (-inf, 10.0)
    """

    expr: Any  # as for a goal
    lower: Numbers
    upper: Numbers
    name: str | tuple[str, ...] | None = static()
    _shape: tuple[int, ...] | None = static(default=None)
    _rounded: bool = static(default=False)
    _axes: Axes | None = static(default=None)
    _given: Given | None = static(default=None)

    def __init__(
        self,
        expr: ExpressionLike,
        lower: ArrayLike | None = _NO_LOWER,
        upper: ArrayLike | None = _NO_UPPER,
        *,
        name: Name = None,
        labels: Labels = None,
    ) -> None:
        name = as_name(name)
        who = "A constraint" if name is None else f"Constraint {name!r}"
        if (lower is None or lower is _NO_LOWER) and (upper is None or upper is _NO_UPPER):
            warn(f"{who} has no bounds, so it restricts nothing. Give `lower` or `upper`, as in `upper=0`.")
        given = _given(labels, who, {"lower": labels_of(lower), "upper": labels_of(upper)})
        lower = as_numbers(-math.inf if lower is None else lower, f"{who}: its lower bound")
        upper = as_numbers(math.inf if upper is None else upper, f"{who}: its upper bound")
        self.__dict__.update(expr=expr, lower=lower, upper=upper, name=name, _given=given)

    def _rules(self) -> Iterator[Rule]:
        return bound_rules(self.lower, self.upper)
