"""Linear sums of achievements and of a method's own variables, which know the signs of their terms.

Coefficients stay in NumPy while they are known. A traced factor may have either sign, and its terms are marked so.
"""

import dataclasses
from collections.abc import Iterator
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Numbers
from .._jax.tracing import is_traced
from .._model.numbers import as_numbers, library_for

_NOT_LINEAR = "A method's sums must be linear. For a minimum, add a variable and require it to be under each term."


@dataclasses.dataclass(frozen=True, eq=False)
class Sums:
    """A vector of linear sums, in which a `Method` is written. `Formulation` gives the first ones.

    Sums can be added, subtracted and indexed, multiplied or divided by numbers, and multiplied from the left by a
    matrix. A single sum is repeated to match a longer vector. `>=` and `<=` make what `Formulation.require` takes.

    Examples:
        >>> class HalfTheChairs(fgp.Method):
        ...     def formulate(self, problem):
        ...         problem.require(2 * problem["chairs"] >= 1)
        ...         problem.maximise([3, 1] @ problem.achievement)
        >>> goals = [fgp.at_least([1, 0], 8, 0, name="tables"), fgp.at_least([0, 1], 8, 0, priority=2, name="chairs")]
        >>> model = fgp.Model(fgp.Variable(2), goals, [fgp.Constraint([1, 1], upper=10, name="wood")])
        >>> fgp.solve(model, HalfTheChairs()).x.tolist()
        [6.0, 4.0]
    """

    # Each is `[sums, 1 + unknowns]`. The first column is the constant, and unknowns past the last count 0.
    _coefficients: Numbers
    _may_be_positive: np.ndarray
    _may_be_negative: np.ndarray

    __array_ufunc__ = None  # so that NumPy and pandas leave the operators to this class
    __pandas_priority__ = 5_000

    @staticmethod
    def _of(coefficients: Numbers) -> "Sums":
        if is_traced(coefficients):
            return Sums(coefficients, np.ones(coefficients.shape, bool), np.ones(coefficients.shape, bool))
        known = np.asarray(coefficients, np.float64)
        return Sums(known, ~(known <= 0), ~(known >= 0))

    @staticmethod
    def _unknowns(first: int, count: int) -> "Sums":
        return Sums._of(np.eye(count, 1 + first + count, 1 + first))

    def _with(self, coefficients: Numbers, may_be_positive: np.ndarray, may_be_negative: np.ndarray) -> "Sums":
        """New sums. Known ones show their own signs, after any cancelling."""
        if not is_traced(coefficients):
            return Sums._of(coefficients)
        return Sums(coefficients, may_be_positive, may_be_negative)

    def _widened(self, width: int) -> "Sums":
        gap = (0, 0), (0, width - self._coefficients.shape[1])
        coefficients = library_for(self._coefficients).pad(self._coefficients, gap)
        return Sums(coefficients, np.pad(self._may_be_positive, gap), np.pad(self._may_be_negative, gap))

    def _times(self, factors: "Sums") -> "Sums":
        """The product with a column of constants."""
        _check_lengths(self, factors)
        same = (self._may_be_positive & factors._may_be_positive) | (self._may_be_negative & factors._may_be_negative)
        mixed = (self._may_be_positive & factors._may_be_negative) | (self._may_be_negative & factors._may_be_positive)
        return self._with(self._coefficients * factors._coefficients, same, mixed)

    def __len__(self) -> int:
        return len(self._coefficients)

    def __iter__(self) -> Iterator["Sums"]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: ArrayLike | slice) -> "Sums":
        rows = np.arange(len(self))[index if isinstance(index, slice) else np.asarray(index)].reshape(-1)
        return Sums(self._coefficients[rows], self._may_be_positive[rows], self._may_be_negative[rows])

    def __add__(self, other: "Sums | ArrayLike") -> "Sums":
        other = other if isinstance(other, Sums) else _constants(other)
        _check_lengths(self, other)
        width = max(self._coefficients.shape[1], other._coefficients.shape[1])
        left = self._widened(width)
        right = other._widened(width)
        return self._with(
            left._coefficients + right._coefficients,
            left._may_be_positive | right._may_be_positive,
            left._may_be_negative | right._may_be_negative,
        )

    __radd__ = __add__

    def __neg__(self) -> "Sums":
        return Sums(-self._coefficients, self._may_be_negative, self._may_be_positive)

    def __sub__(self, other: "Sums | ArrayLike") -> "Sums":
        return -(-self + other)

    def __rsub__(self, other: ArrayLike) -> "Sums":
        return -self + other

    def __mul__(self, factor: ArrayLike) -> "Sums":
        return self._times(_constants(factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: ArrayLike) -> "Sums":
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._times(Sums._of(1 / _constants(divisor)._coefficients))

    def __rmatmul__(self, matrix: ArrayLike) -> "Sums":
        numbers = as_numbers(matrix, "A factor of a method's sums")
        if numbers.ndim not in (1, 2) or numbers.shape[-1] != len(self):
            raise ValueError(f"A matrix of shape {numbers.shape} cannot multiply {len(self)} sums.")
        left = Sums._of(numbers.reshape(-1, len(self)))
        same = (left._may_be_positive @ self._may_be_positive) | (left._may_be_negative @ self._may_be_negative)
        mixed = (left._may_be_positive @ self._may_be_negative) | (left._may_be_negative @ self._may_be_positive)
        return self._with(left._coefficients @ self._coefficients, same, mixed)

    def sum(self) -> "Sums":
        """The total, as one sum."""
        may_be_positive = self._may_be_positive.sum(axis=0)[None] > 0
        may_be_negative = self._may_be_negative.sum(axis=0)[None] > 0
        return self._with(self._coefficients.sum(axis=0)[None], may_be_positive, may_be_negative)

    def mean(self) -> "Sums":
        """The mean, as one sum."""
        return self.sum() / len(self)

    def __ge__(self, other: "Sums | ArrayLike") -> "Inequality":
        return Inequality(self - other)

    def __le__(self, other: "Sums | ArrayLike") -> "Inequality":
        return Inequality(-self + other)

    def __eq__(self, other: object) -> NoReturn:
        raise TypeError("Write an equality between a method's sums as two requirements, with `>=` and `<=`.")


@dataclasses.dataclass(frozen=True, eq=False)
class Inequality:
    """`excess >= 0`."""

    excess: Sums

    def __bool__(self) -> NoReturn:
        raise TypeError("A requirement is neither true nor false yet. Pass each to `require`, and do not chain them.")


def _constants(value: object) -> Sums:
    if isinstance(value, Sums):
        raise TypeError(_NOT_LINEAR)
    numbers = as_numbers(value, "A number in a method's sums")
    if numbers.ndim > 1:
        raise ValueError(f"A number in a method's sums has shape {numbers.shape}. Give one, or one per sum.")
    return Sums._of(numbers.reshape(-1, 1))


def _check_lengths(left: Sums, right: Sums) -> None:
    if len(left) != len(right) and 1 not in (len(left), len(right)):
        raise ValueError(f"A method combines {len(left)} sums with {len(right)}. Give one, or as many of each.")
