"""Which entries of a function's Jacobian can be non-zero, and how to compute only those."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.arrays import Numbers
from .._base.trees import ByValue
from .._jax.dependence import nonzero_slopes


@dataclasses.dataclass(frozen=True, eq=False)
class Pattern(ByValue):
    """The places of a matrix's entries, sorted by row."""

    rows: np.ndarray
    columns: np.ndarray
    shape: tuple[int, int]

    @staticmethod
    def full(height: int, width: int) -> "Pattern":
        """Every entry."""
        return Pattern(np.repeat(np.arange(height), width), np.tile(np.arange(width), height), (height, width))

    @functools.cached_property
    def colours(self) -> np.ndarray:
        """A group for each row, such that rows of one group share no column."""
        starts = np.searchsorted(self.rows, np.arange(self.shape[0] + 1))
        next_free = np.zeros(self.shape[1], int)
        colours = np.zeros(self.shape[0], int)
        for row in range(self.shape[0]):
            columns = self.columns[starts[row] : starts[row + 1]]
            taken = next_free[columns]
            colours[row] = taken.max(initial=0)
            next_free[columns] = colours[row] + 1
        return colours

    def entries_of(self, function: Callable[[Array], Array], x: Numbers) -> Array:
        """The Jacobian's entries at `x`, from one backward product for each group of rows."""
        _, pullback = jax.vjp(function, x)
        colours = jnp.asarray(self.colours)

        def add_group(colour: Array, entries: Array) -> Array:
            (gradient,) = pullback((colours == colour).astype(x.dtype))
            return jnp.where(self.colours[self.rows] == colour, gradient[self.columns], entries)

        return lax.fori_loop(0, int(self.colours.max(initial=0)) + 1, add_group, jnp.zeros(len(self.rows)))


def find_pattern(function: Callable[[Array], Array], height: int, width: int) -> Pattern | None:
    """A pattern that holds at every x and for every traced constant, or None if none can be told."""
    places = nonzero_slopes(function, height, width)
    return None if places is None else Pattern(*places, (height, width))
