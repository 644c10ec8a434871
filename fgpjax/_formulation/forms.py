"""Linear forms in the lifted variables and their curves: the language that methods are written in."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from .._numbers import Array

# How a variable enters a form: as itself, or through its curve. A form is always something to keep
# high, so a relaxation must overestimate a curve that is added and underestimate one that is subtracted.
PLAIN, OVER, UNDER = 0, 1, -1
ABSENT = -1  # the variable of a padding term


@dataclasses.dataclass(frozen=True)
class Forms:
    """A vector of sums. Each array has one row per sum and one column per term."""

    variables: np.ndarray
    sides: np.ndarray
    coefficients: Array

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
    def stack(parts: list["Forms"]) -> "Forms":
        width = max(part.variables.shape[1] for part in parts)
        gaps = [((0, 0), (0, width - part.variables.shape[1])) for part in parts]
        return Forms(
            np.concatenate(
                [np.pad(p.variables, gap, constant_values=ABSENT) for p, gap in zip(parts, gaps, strict=True)]
            ),
            np.concatenate([np.pad(p.sides, gap) for p, gap in zip(parts, gaps, strict=True)]),
            jnp.concatenate([jnp.pad(p.coefficients, gap) for p, gap in zip(parts, gaps, strict=True)]),
        )

    def __len__(self) -> int:
        return len(self.variables)

    def __getitem__(self, index: np.ndarray) -> "Forms":
        return Forms(self.variables[index], self.sides[index], self.coefficients[index])

    def __add__(self, other: "Forms") -> "Forms":
        """A single sum is repeated to match the other side. No variable may be on both sides."""
        count = max(len(self), len(other)) if len(self) and len(other) else 0
        left, right = (part if len(part) == count else part[np.zeros(count, int)] for part in (self, other))
        return Forms(
            np.hstack([left.variables, right.variables]),
            np.hstack([left.sides, right.sides]),
            jnp.hstack([left.coefficients, right.coefficients]),
        )

    def __neg__(self) -> "Forms":
        return Forms(self.variables, -self.sides, -self.coefficients)

    def __sub__(self, other: "Forms") -> "Forms":
        return self + -other

    def __mul__(self, factor: Array) -> "Forms":
        """Scale by a non-negative number, or by one per sum."""
        return Forms(self.variables, self.sides, self.coefficients * jnp.reshape(factor, (-1, 1)))

    def sum(self) -> "Forms":
        return Forms(self.variables.reshape(1, -1), self.sides.reshape(1, -1), self.coefficients.reshape(1, -1))

    def terms(self, side: int) -> tuple[np.ndarray, np.ndarray, Array]:
        """The sum, the variable and the coefficient of each term on one side."""
        where = np.nonzero((self.variables != ABSENT) & (self.sides == side))
        return where[0], self.variables[where], jnp.asarray(self.coefficients)[where]
