"""Linear forms in the lifted variables and their curves: the language that schemes are written in."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from .._base.arrays import Numbers
from .._base.backend import xp
from .._base.indexing import rows_of
from .._problem.record import ABSENT

PLAIN = 0  # a variable enters a form as itself, or else through its curve, on the side `OVER` or `UNDER`


class Terms(NamedTuple):
    """Each array has one entry per term."""

    sums: np.ndarray
    variables: np.ndarray
    coefficients: Numbers


@dataclasses.dataclass(frozen=True)
class Forms:
    """A vector of sums. Each array is `[sums, terms]`. No variable may be in one sum twice."""

    variables: np.ndarray
    sides: np.ndarray
    coefficients: Numbers

    @staticmethod
    def of(variables: np.ndarray) -> "Forms":
        """Each variable on its own."""
        column = variables[:, None]
        return Forms(column, np.full_like(column, PLAIN), np.ones(column.shape))

    @staticmethod
    def nothing(count: int) -> "Forms":
        """Empty sums."""
        return Forms(np.zeros((count, 0), int), np.zeros((count, 0), int), np.zeros((count, 0)))

    @staticmethod
    def stack(parts: Sequence["Forms"]) -> "Forms":
        width = max(part.variables.shape[1] for part in parts)
        padded = [part._padded(width) for part in parts]
        return Forms(
            np.concatenate([part.variables for part in padded]),
            np.concatenate([part.sides for part in padded]),
            xp.concatenate([part.coefficients for part in padded]),
        )

    def _padded(self, width: int) -> "Forms":
        gap = (0, 0), (0, width - self.variables.shape[1])
        variables = np.pad(self.variables, gap, constant_values=ABSENT)
        return Forms(variables, np.pad(self.sides, gap), xp.pad(self.coefficients, gap))

    def __len__(self) -> int:
        return len(self.variables)

    def __getitem__(self, index: np.ndarray) -> "Forms":
        return Forms(self.variables[index], self.sides[index], rows_of(self.coefficients, index))

    def __add__(self, other: "Forms") -> "Forms":
        """A single sum is repeated to match the other side."""
        count = max(len(self), len(other)) if len(self) and len(other) else 0
        left, right = (part if len(part) == count else part[np.zeros(count, int)] for part in (self, other))
        return Forms(
            np.hstack([left.variables, right.variables]),
            np.hstack([left.sides, right.sides]),
            xp.hstack([left.coefficients, right.coefficients]),
        )

    def __neg__(self) -> "Forms":
        return Forms(self.variables, -self.sides, -self.coefficients)

    def __sub__(self, other: "Forms") -> "Forms":
        return self + -other

    def __mul__(self, factor: ArrayLike) -> "Forms":
        """Scale by a non-negative number, or by one per sum."""
        return Forms(self.variables, self.sides, xp.reshape(factor, (-1, 1)) * self.coefficients)

    def sum(self) -> "Forms":
        return Forms(self.variables.reshape(1, -1), self.sides.reshape(1, -1), self.coefficients.reshape(1, -1))

    def combined(self, factors: Numbers, is_used: np.ndarray) -> "Forms":
        """New sums of these, by `[new sums, sums]` factors. Only a plain sum may have a negative one."""
        shape = len(factors), self.variables.size
        variables = np.where(is_used[..., None], self.variables, ABSENT)
        sides = np.broadcast_to(self.sides, variables.shape)
        coefficients = factors[..., None] * self.coefficients
        return Forms(variables.reshape(shape), sides.reshape(shape), coefficients.reshape(shape))

    def has_term(self, side: int) -> np.ndarray:
        """`[sums, terms]`: which are on one side."""
        return (self.variables != ABSENT) & (self.sides == side)

    def terms(self, side: int) -> Terms:
        """The terms on one side."""
        is_taken = self.has_term(side)
        coefficients = rows_of(self.coefficients.reshape(-1), np.flatnonzero(is_taken))
        return Terms(np.nonzero(is_taken)[0], self.variables[is_taken], coefficients)
