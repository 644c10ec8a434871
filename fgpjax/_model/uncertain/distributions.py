"""The three kinds of uncertainty, as the user states them."""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from ..._base.arrays import Numbers
from ..._base.trees import pytree
from ..rules import Rule
from ..snapshots import snapshot

NEUTRAL = 0.5  # the confidence at which neither side of a distribution is favoured


class Distribution(abc.ABC):
    """Each parameter is whatever may be given as coefficients, or as a bound."""

    _usual_confidence: ClassVar[float] = NEUTRAL

    @classmethod
    def _confidence(cls, given: Numbers | None) -> Numbers:
        return np.array(cls._usual_confidence) if given is None else given

    @staticmethod
    @abc.abstractmethod
    def _confidence_rules(confidence: Numbers) -> Iterator[Rule]: ...


@pytree
class Triangular(Distribution):
    """Fuzzy coefficients, or a fuzzy bound: each has a lowest, a most likely and a highest value.

    For a goal that wants more, a coefficient runs linearly from `high` at a `confidence` of 0, through `likely` at 0.5
    (the default), to `low` at 1. The ends swap for a goal that wants less, and for a variable that is negative.

    Args:
        low: the lowest coefficients: a vector or matrix, a Series or DataFrame, or a dict by variable.
        likely: the most likely ones.
        high: the highest ones.

    Examples:
        >>> profit = fgp.maximize(fgp.Triangular([2, 1], [3, 2], [6, 2]), confidence=0.75)
        >>> fgp.solve(fgp.Model(fgp.Variable(2, upper=[4, 2]), profit)).objective.tolist()
        [13.0]
    """

    low: Any
    likely: Any
    high: Any

    def __init__(self, low: object, likely: object, high: object) -> None:
        self.__dict__.update(low=snapshot(low), likely=snapshot(likely), high=snapshot(high))

    @staticmethod
    def _confidence_rules(confidence: Numbers) -> Iterator[Rule]:
        broken = ~((confidence >= 0) & (confidence <= 1))
        yield Rule(broken, "its confidence is {}. For `Triangular`, give a number from 0 to 1.", (confidence,))


@pytree
class Normal(Distribution):
    """Normally distributed coefficients, or such a bound: a chance constraint.

    For a goal that wants more, the figure is the mean less the normal quantile of `confidence` times the standard
    deviation. `confidence` runs from 0.5 (the default, which gives the mean) to under 1.

    Args:
        mean: the mean coefficients: a vector or matrix, a Series or DataFrame, or a dict by variable.
        sd: their standard deviations, if they are independent.
        cov: or else their covariance matrix, which may be singular.

    Examples:
        >>> hours = fgp.Constraint([1], upper=fgp.Normal(100, sd=10), confidence=0.95)
        >>> solution = fgp.solve(fgp.Model(fgp.Variable(1), fgp.maximize([1]), hours))
        >>> round(float(solution.x[0]), 2)
        83.55
    """

    mean: Any
    sd: Any
    cov: Any

    def __init__(self, mean: object, sd: object = None, *, cov: object = None) -> None:
        if (sd is None) == (cov is None):
            raise ValueError("`Normal` needs one measure of spread. Give either `sd` or `cov`.")
        self.__dict__.update(mean=snapshot(mean), sd=snapshot(sd), cov=snapshot(cov))

    @staticmethod
    def _confidence_rules(confidence: Numbers) -> Iterator[Rule]:
        broken = ~((confidence >= NEUTRAL) & (confidence < 1))
        yield Rule(broken, "its confidence is {}. For `Normal`, give a number from 0.5 to under 1.", (confidence,))


@pytree
class Samples(Distribution):
    """Coefficients that are known by equally likely draws.

    The figure is the mean of the worst `1 - confidence` share of the draws' values: their conditional value at risk.
    `confidence` runs from 0 (the default, which gives the mean) to under 1.

    Args:
        draws: coefficients with the draws on the first axis: an array, a DataFrame with a row for each draw, or a dict
            of those by variable.

    Examples:
        >>> profit = fgp.maximize(fgp.Samples([[1], [2], [6], [7]]), confidence=0.5)
        >>> fgp.solve(fgp.Model(fgp.Variable(1, upper=10), profit)).objective.tolist()
        [15.0]
    """

    draws: Any
    _usual_confidence = 0.0

    def __init__(self, draws: object) -> None:
        self.__dict__.update(draws=snapshot(draws))

    @staticmethod
    def _confidence_rules(confidence: Numbers) -> Iterator[Rule]:
        broken = ~((confidence >= 0) & (confidence < 1))
        yield Rule(broken, "its confidence is {}. For `Samples`, give a number from 0 to under 1.", (confidence,))
