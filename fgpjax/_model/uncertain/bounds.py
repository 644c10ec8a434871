"""A constraint's bound that is uncertain, and the number that it comes to."""

from typing import NamedTuple, TypeAlias

from ..._base.arrays import Numbers
from ..._base.trees import assemble, fields_of
from ..._jax.precision import numpy_promotion
from ..labelled import labels_of
from ..labels import Axis
from ..numbers import as_numbers
from ..rules import Rule
from .companions import made_alike
from .distributions import Distribution, Normal, Triangular
from .forms import spread_rule, triangle_rule
from .quantiles import normal_quantile, triangular_value

Bound: TypeAlias = Numbers | Triangular | Normal


class Read(NamedTuple):
    bound: Bound
    labels: dict[str, tuple[Axis, ...]]  # by the path of each array in its constraint, as in `upper.mean`


def read_bound(given: object, field: str, who: str) -> Read:
    """Convert a bound, or each of its distribution's parameters."""
    what = f"{who}: its {field} bound"
    if not isinstance(given, Distribution):
        return Read(as_numbers(given, what), {field: labels_of(given)})
    if not isinstance(given, Triangular | Normal):
        raise ValueError(f"{what} is `Samples`. Give `Triangular` or `Normal`, or put the draws in the coefficients.")
    if isinstance(given, Normal) and given.cov is not None:
        raise ValueError(f"{what} has a `cov`, but each row holds with its own confidence. Give each row's `sd`.")
    stated = made_alike({name: value for name, value in fields_of(given).items() if name != "cov"}, what)
    numbers = {name: as_numbers(value, f"{what}'s `{name}`") for name, value in stated.items()}
    labels = {f"{field}.{name}": labels_of(value) for name, value in stated.items()}
    return Read(assemble(type(given), **fields_of(given) | numbers), labels)


def distribution_rule(bound: Triangular | Normal) -> Rule:
    return spread_rule(bound.sd) if isinstance(bound, Normal) else triangle_rule(bound.low, bound.likely, bound.high)


def bound_figure(bound: Bound, confidence: Numbers | None, side: int) -> Numbers:
    """An upper bound is guarded `BELOW`, since a lower value of it is the one that hurts."""
    if not isinstance(bound, Distribution):
        return bound
    confidence = bound._confidence(confidence)
    with numpy_promotion():
        if isinstance(bound, Normal):
            return bound.mean - side * normal_quantile(confidence) * bound.sd
        return triangular_value(bound.low, bound.likely, bound.high, confidence, side)
