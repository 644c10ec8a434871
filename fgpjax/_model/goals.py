"""Goals and constraints, and what can be wrong with their numbers."""

import enum
import math
import operator
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias, cast

from numpy.typing import ArrayLike

from .._base.arrays import Numbers
from .._base.messages import warn
from .._base.showing import as_text
from .._base.trees import pytree, static
from .algebra.expression import Expression, Relation
from .coefficients import ExpressionLike
from .labelled import labels_of, snapshot
from .labels import Axes, Axis, is_list
from .memberships import Membership
from .naming import Name, VariableNames, as_name
from .numbers import as_numbers
from .pitfalls import remember_data
from .uncertain.distributions import ABOVE, BELOW, Distribution, Normal, Triangular
from .uncertain.forms import Form
from .uncertain.reading import Bound, bound_figure, distribution_rule, read_bound
from .validation import Rule, not_finite
from .variables import bound_rules

# These are told from an infinity that the user gave by their identity.
_NO_LOWER = float("-inf")
_NO_UPPER = float("inf")

# Kinds of goal.
WANT_MORE = "at_least", "maximize"
WANT_LESS = "at_most", "minimize"
OPEN = "maximize", "minimize"  # with no target

Stated: TypeAlias = ExpressionLike | Distribution  # an expression, as the user gives it
Labels: TypeAlias = Iterable[object] | None  # along the one axis, or a list for each
Priority: TypeAlias = int | tuple["Priority", ...]


class Given(NamedTuple):
    """The labels of a goal or a constraint, until it is in a model and they can be matched."""

    readings: tuple[tuple[Axis, ...], ...]  # of its own `labels`, of which its shape picks one
    numbers: tuple[tuple[str, tuple[Axis, ...]], ...]  # of each field that had some


def given_labels(expr: Stated, labels: Labels, who: str, fields: Mapping[str, tuple[Axis, ...]]) -> Given | None:
    """An expression in algebra brings its own."""
    if isinstance(expr, Relation):
        raise ValueError(f"{who} was given a comparison. Give its one side, or put it among the model's constraints.")
    own = expr._values().arrangement.labels if isinstance(expr, Expression) else ()
    if own and labels is not None:
        raise ValueError(f"{who} has the labels of its expression. Leave out `labels`.")
    if labels is not None and not is_list(labels):
        raise ValueError(f"{who}: its labels are {labels!r}. Give a list, or one list per axis.")
    readings: list[tuple[Axis, ...]] = [own] if own else []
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

    expr: Any  # as the user gave it, and an `Expression` or a `Form` once the goal is in a model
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
    confidence: Numbers | None = None
    _layout: VariableNames | None = static(default=None)  # the variables of the model that it is in
    weight_under: Numbers | None = None
    weight_over: Numbers | None = None

    @property
    def limit(self) -> Numbers | None:
        """The limit of a one-sided goal."""
        return self.upper if self.kind == "at_most" else self.lower

    @property
    def _is_crisp(self) -> bool:
        return self.lower is None and self.upper is None

    @property
    def _has_side_weights(self) -> bool:
        return self.weight_under is not None or self.weight_over is not None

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
        for field in ("weight", "weight_under", "weight_over"):
            if (weight := getattr(self, field)) is not None:
                yield Rule(_is_no_weight, f"its {field} is {{}}. Give a finite weight of 0 or more.", (weight,))
        yield Rule(_is_no_degree, "its minimum is {}. Give a degree from 0 to 1.", (self.minimum,))
        yield from self.membership._rules()
        yield from _confidence_rules(self)


def distributions_of(part: "Goal | Constraint") -> list[type[Distribution]]:
    """The kinds of uncertainty in a part that is in a model."""
    kinds: list[type[Distribution]] = [part.expr.kind] if isinstance(part.expr, Form) else []
    return kinds + [type(bound) for bound in (part.lower, part.upper) if isinstance(bound, Distribution)]


def _confidence_rules(part: "Goal | Constraint") -> Iterator[Rule]:
    if part.confidence is not None:
        for kind in distributions_of(part):
            yield kind._confidence_rule(part.confidence)


def _is_no_weight(weight: Numbers) -> Numbers:
    return (weight < 0) | not_finite(weight)


def _is_no_degree(degree: Numbers) -> Numbers:
    return ~((degree >= 0) & (degree <= 1))


def as_priority(ranks: Numbers) -> Priority:
    """Priorities as an integer or nested tuples, which can be part of a pytree's structure."""
    return tuple(map(as_priority, ranks)) if ranks.ndim else int(ranks)


class Logic(enum.Enum):
    """A rule that is a kink held under 0, whose bound is no number of the user's. Pickles name this."""

    CONDITION = "when"
    SEMI_CONTINUITY = "semi_continuous"


class RowBounds(NamedTuple):
    lower: Numbers
    upper: Numbers


@pytree
class Constraint:
    """The hard rule `lower <= expr(x) <= upper`, element by element. Equal bounds make an equality.

    Args:
        expr: an `Expression`, a JAX function of `x`, or coefficients, as for `at_least`.
        lower: the lower bounds, broadcast to the expression's shape. They may be `Triangular` or `Normal`.
        upper: the upper bounds.
        name: a name, or one per element.
        labels: labels along the expression's axis, or one list of them per axis.
        confidence: for uncertain coefficients or bounds, how surely each side of each row must hold.

    Examples:
        >>> wood = fgp.Constraint([1, 1], upper=10, name="wood")
        >>> float(wood.lower), float(wood.upper)
        (-inf, 10.0)
    """

    expr: Any  # as for a goal
    lower: Bound
    upper: Bound
    name: str | tuple[str, ...] | None = static()
    _shape: tuple[int, ...] | None = static(default=None)
    _rounded: bool = static(default=False)
    _axes: Axes | None = static(default=None)
    _given: Given | None = static(default=None)
    confidence: Numbers | None = None
    _layout: VariableNames | None = static(default=None)
    _logic: Logic | None = static(default=None)

    def __init__(
        self,
        expr: Stated,
        lower: ArrayLike | Triangular | Normal | None = _NO_LOWER,
        upper: ArrayLike | Triangular | Normal | None = _NO_UPPER,
        *,
        name: Name = None,
        labels: Labels = None,
        confidence: ArrayLike | None = None,
    ) -> None:
        name = as_name(name)
        who = "A constraint" if name is None else f"Constraint {name!r}"
        if (lower is None or lower is _NO_LOWER) and (upper is None or upper is _NO_UPPER):
            warn(f"{who} has no bounds, so it restricts nothing. Give `lower` or `upper`, as in `upper=0`.")
        low, low_labels = read_bound(-math.inf if lower is None else lower, "lower", who)
        high, high_labels = read_bound(math.inf if upper is None else upper, "upper", who)
        self.__dict__.update(
            expr=snapshot(expr),
            lower=low,
            upper=high,
            name=name,
            confidence=None if confidence is None else as_numbers(confidence, f"{who}: its confidence"),
            _given=given_labels(expr, labels, who, low_labels | high_labels | {"confidence": labels_of(confidence)}),
        )
        remember_data(self, expr)

    def __str__(self) -> str:
        return as_text(self)

    @property
    def _has_uncertain_bound(self) -> bool:
        return isinstance(self.lower, Distribution) or isinstance(self.upper, Distribution)

    @property
    def _bounds(self) -> RowBounds:
        """With each distribution as the number that holds with the confidence."""
        lower = bound_figure(self.lower, self.confidence, ABOVE)
        return RowBounds(lower, bound_figure(self.upper, self.confidence, BELOW))

    def _rules(self) -> Iterator[Rule]:
        """Uncertain bounds that cross are no mistake: no plan can be that sure."""
        yield from _confidence_rules(self)
        for bound in (self.lower, self.upper):
            if isinstance(bound, Distribution):
                yield distribution_rule(bound)
        yield from bound_rules(*self._bounds, may_cross=self._has_uncertain_bound)
