"""The three kinds of uncertainty, as the user states them."""

import abc
import functools
import statistics
from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.arrays import Numbers
from ..._base.trees import pytree
from ..._jax.derivatives import frozen
from ..._jax.tracing import is_traced
from ..labelled import Tagged, labels_of, snapshot
from ..labels import numbered_axes
from ..numbers import as_numbers, library_for
from ..validation import Rule

NEUTRAL = 0.5  # the confidence at which neither side of a distribution is favoured


class Distribution(abc.ABC):
    """Each parameter is whatever may be given as coefficients, or as a bound."""

    _usual_confidence: ClassVar[float] = NEUTRAL

    @classmethod
    def _confidence(cls, given: Numbers | None) -> Numbers:
        return np.array(cls._usual_confidence) if given is None else given

    @staticmethod
    @abc.abstractmethod
    def _confidence_rule(confidence: Numbers) -> Rule: ...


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
    def _confidence_rule(confidence: Numbers) -> Rule:
        broken = ~((confidence >= 0) & (confidence <= 1))
        return Rule(broken, "its confidence is {}. For `Triangular`, give a number from 0 to 1.", (confidence,))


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
    def _confidence_rule(confidence: Numbers) -> Rule:
        broken = ~((confidence >= NEUTRAL) & (confidence < 1))
        return Rule(broken, "its confidence is {}. For `Normal`, give a number from 0.5 to under 1.", (confidence,))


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
    def _confidence_rule(confidence: Numbers) -> Rule:
        broken = ~((confidence >= 0) & (confidence < 1))
        return Rule(broken, "its confidence is {}. For `Samples`, give a number from 0 to under 1.", (confidence,))


# The values that `Triangular` and `Normal` numbers have at some confidence, in NumPy while all is known.


# The side on which a figure is guarded.
BELOW = 1  # it is the least that can be counted on
ABOVE = -1


@functools.partial(np.vectorize, otypes=[float])
def _known_quantile(confidence: float) -> float:
    """A scenario whose confidence is out of range is invalid, and must not stop the others."""
    return statistics.NormalDist().inv_cdf(confidence) if 0 < confidence < 1 else np.nan


def normal_quantile(confidence: Numbers) -> Numbers:
    return jax.scipy.special.ndtri(confidence) if is_traced(confidence) else _known_quantile(confidence)


def triangular_value(low: Numbers, likely: Numbers, high: Numbers, confidence: Numbers, side: int) -> Numbers:
    """By credibility. It is exactly on each of the three at 0, 0.5 and 1."""
    best, worst = (high, low) if side == BELOW else (low, high)
    hopeful = (1 - 2 * confidence) * best + 2 * confidence * likely
    wary = (2 - 2 * confidence) * likely + (2 * confidence - 1) * worst
    return library_for(hopeful, wary).where(confidence < NEUTRAL, hopeful, wary)


# The parameters of one distribution are stated together, so each is read in the light of the others.
# One number stands for each of the others' entries, and an array with no labels has those of the table beside it.
# Where the variables or rows are in another order, that could be meant either way, and gets a warning.


def is_sparse(value: object) -> bool:
    return any(hasattr(value, mark) for mark in ("tocoo", "to_bcoo", "nse"))


def made_alike(parameters: Mapping[str, Any], owner: str) -> dict[str, Any]:
    """The parameters, with the keys, the labels and the shape of the one that says most."""
    template = max(parameters.values(), key=_detail)
    return {name: _like(template, value, f"{owner}'s `{name}`") for name, value in parameters.items()}


def _detail(value: object) -> tuple:
    is_plain = not (isinstance(value, Mapping) or is_sparse(value))
    return isinstance(value, Mapping), len(labels_of(value)), len(shape_of(value)) if is_plain else 2


def shape_of(value: object) -> tuple[int, ...]:
    """That of an array, or of nested lists, which may hold tracers."""
    if isinstance(value, list | tuple):
        return (len(value), *shape_of(value[0])) if value else (0,)
    return tuple(getattr(value, "shape", ()))


def _like(template: object, value: object, what: str) -> object:
    if isinstance(template, Mapping):
        return _like_entries(template, value, what)
    if isinstance(value, Mapping) or is_sparse(value) or is_sparse(template) or labels_of(value):
        return value
    numbers = as_numbers(value, what)
    try:
        shape = np.broadcast_shapes(numbers.shape, shape_of(template))
    except ValueError:
        beside = shape_of(template)
        raise ValueError(f"{what} has shape {numbers.shape}, but the one beside it has shape {beside}.") from None
    lengths = (1,) * len(shape) + numbers.shape
    axes = labels_of(template)
    axes = tuple(axis.borrowed if lengths[at] > 1 else axis for at, axis in enumerate(axes, start=-len(axes)))
    further = numbered_axes(shape[: len(shape) - len(axes)]) if axes else ()
    return Tagged(library_for(numbers).broadcast_to(numbers, shape), further + axes)


def _like_entries(template: Mapping, value: object, what: str) -> object:
    if isinstance(value, Mapping):
        return {key: _like(template[key], each, what) if key in template else each for key, each in value.items()}
    if len(template) == 1 or not shape_of(value):
        return {key: _like(entry, value, what) for key, entry in template.items()}
    return value


# A covariance matrix as independent sources of risk: rows `F` such that `F.T @ F` is the matrix.
# It is factorised as a correlation matrix, so that the variables' units do not matter, and it may be singular.


_DIGITS = 4.0  # last digits for each variable: a source of risk with less variance is rounding

# Of a matrix that was saved to a file.
_FEWEST_FIGURES = 3  # rounder numbers were chosen, and not rounded
_MOST_FIGURES = 10
_MOST_PRINTING_ERROR = 0.05


def covariance_factor(cov: Numbers) -> Numbers:
    """Known numbers that are no covariances are refused, and traced ones give NaN."""
    library = library_for(cov)
    resolution = float(np.finfo(cov.dtype).eps)
    noise = _DIGITS * len(cov) * resolution
    tolerance = np.sqrt(resolution).item()
    variances = library.abs(library.diagonal(cov))
    sizes = library.sqrt(library.where(variances > 0, variances, 1))
    correlations = cov / sizes / sizes[:, None]
    tolerance = tolerance + library.minimum(_printing_error(cov, sizes), _MOST_PRINTING_ERROR)
    if is_traced(cov):
        return _by_pivots(jnp.asarray(correlations), noise, tolerance) * sizes
    return _by_eigenvalues(np.asarray(correlations, np.float64), noise, tolerance) * sizes


def _printing_error(cov: Numbers, sizes: Numbers) -> Numbers:
    """How far an eigenvalue of the correlations may be off, if the entries were saved with only the digits they show.

    That may have been so many decimals, or so many significant figures.
    """
    library = library_for(cov)
    entries = library.abs(frozen(cov))
    decades = 10.0 ** library.ceil(library.log10(library.where(entries > 0, entries, entries.max() + 1e-30)))
    fuzz = 4 * np.finfo(cov.dtype).eps * entries

    def last_digit(first: Numbers) -> Numbers:
        units = first * 10.0 ** -np.arange(_FEWEST_FIGURES, _MOST_FIGURES + 1)[:, None, None]
        fits = library.all(library.abs(entries - units * library.round(entries / units)) <= fuzz, axis=(1, 2))
        return library.max(units * fits[:, None, None], axis=0)

    errors = library.maximum(last_digit(decades.max()), last_digit(decades)) / 2
    return library.linalg.norm(errors / frozen(sizes) / frozen(sizes)[:, None])


def _by_eigenvalues(correlations: np.ndarray, noise: float, tolerance: Numbers) -> np.ndarray:
    if not np.allclose(correlations, correlations.T, rtol=0, atol=tolerance):
        raise ValueError("its `cov` is not symmetric. Give the whole matrix, with its rows in its columns' order.")
    variances, directions = np.linalg.eigh(correlations)
    if variances[0] < -tolerance:
        raise ValueError(
            f"its `cov` gives some mix of the variables a negative variance ({variances[0]:.3g} in correlations). "
            "Give it with more digits, or estimate it from complete rows of data."
        )
    is_real = variances > noise
    return (directions[:, is_real] * np.sqrt(variances[is_real])).T


def _by_pivots(correlations: Array, noise: float, tolerance: Numbers) -> Array:
    """Cholesky's method, with the largest variance first. Unlike eigenvectors, it has slopes where those repeat."""

    def take_source(rest: Array, _: None) -> tuple[Array, Array]:
        pivot = jnp.argmax(jnp.diagonal(rest))
        variance = rest[pivot, pivot]
        is_real = (variance > noise) & (2 * variance > jnp.max(jnp.abs(rest[pivot])))  # or else the rest is rounding
        source = jnp.where(is_real, rest[pivot] / jnp.sqrt(jnp.where(is_real, variance, 1)), 0)
        return rest - jnp.outer(source, source), source

    rest, sources = lax.scan(take_source, (correlations + correlations.T) / 2, length=len(correlations))
    flaw = jnp.max(jnp.abs(rest) + jnp.abs(correlations - correlations.T))
    return jnp.where(flaw <= tolerance, sources, jnp.nan)
