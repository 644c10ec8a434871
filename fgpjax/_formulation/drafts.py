"""Expressions and hidden parts of a table that are still being written, before its width is known."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from .._base.arrays import Numbers
from .._base.backend import xp
from .._model.expressions import SparseAffine
from .._model.kinks import Kinked, KinkList
from .._model.sparsity import Triplets


@dataclasses.dataclass(frozen=True)
class Draft:
    """An affine expression, perhaps with terms in `max(0, -x)` too. Those are kinks."""

    entries: Triplets
    offset: Numbers
    on_negatives: Triplets | None = None
    is_exact: bool = False  # of those kinks

    @staticmethod
    def of(matrix: SparseAffine) -> "Draft":
        return Draft(matrix.triplets, matrix.offset)

    @staticmethod
    def zeros(size: int) -> "Draft":
        return Draft(Triplets.joined([]), np.zeros(size))

    @property
    def size(self) -> int:
        return len(self.offset)

    def plus(self, rows: np.ndarray, columns: np.ndarray, values: ArrayLike) -> "Draft":
        more = Triplets(rows, columns, xp.broadcast_to(values, rows.shape))
        return dataclasses.replace(self, entries=Triplets.joined([self.entries, more]))

    def plus_each(self, columns: np.ndarray, values: ArrayLike) -> "Draft":
        """With one more term in each row."""
        return self.plus(np.arange(self.size), columns, values)

    def shifted(self, amounts: Numbers) -> "Draft":
        return dataclasses.replace(self, offset=self.offset + amounts)

    def times(self, factors: ArrayLike) -> "Draft":
        """By one factor, or one for each row."""
        factors = xp.broadcast_to(factors, (self.size,))

        def scaled(entries: Triplets) -> Triplets:
            return entries._replace(values=entries.values * factors[entries.rows])

        on_negatives = self.on_negatives and scaled(self.on_negatives)
        return Draft(scaled(self.entries), self.offset * factors, on_negatives, self.is_exact)

    def finished(self, width: int) -> SparseAffine | Kinked:
        if self.on_negatives is None or not len(self.on_negatives.rows):
            return SparseAffine.of(self.entries, (self.size, width), self.offset)
        columns, slots = np.unique(self.on_negatives.columns, return_inverse=True)
        count = len(columns)
        entries = Triplets.joined([self.entries, self.on_negatives._replace(columns=width + slots)])
        gaps = Draft.zeros(2 * count).plus_each(width + np.repeat(np.arange(count), 2), 1.0)
        gaps = gaps.plus(1 + 2 * np.arange(count), columns, 1.0)
        return Kinked(
            function=None,
            values=SparseAffine.of(entries, (self.size, width + count), self.offset),
            gaps=SparseAffine.of(gaps.entries, (2 * count, width + count)),
            kinks=KinkList(np.full(count, 2), np.full(count, self.is_exact), depth=1),
        )


class Hidden(NamedTuple):
    """Some hidden constraints."""

    draft: Draft
    lower: Numbers
    upper: Numbers
    owners: np.ndarray


class Cone(NamedTuple):
    """Some cones, as in `Helpers`."""

    spreads: np.ndarray
    heads: np.ndarray
    tails: np.ndarray
    cone_of_tail: np.ndarray


class Workshop:
    """Collects the helpers of one table, which has `width` variables and `height` constraints."""

    def __init__(self, width: int, height: int) -> None:
        self.width = width
        self.height = height
        self.lower: list[np.ndarray] = []
        self.hidden: list[Hidden] = []
        self.cones: list[Cone] = []
        self.excesses: list[np.ndarray] = []
        self.thresholds: list[np.ndarray] = []

    def variables(self, count: int, lower: float = -np.inf) -> np.ndarray:
        """Add some with no upper bound, and return their numbers."""
        self.lower.append(np.full(count, lower))
        self.width = self.width + count
        return np.arange(self.width - count, self.width)

    def require(
        self, draft: Draft, owners: np.ndarray, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf
    ) -> np.ndarray:
        """Add constraints, and return their numbers."""
        self.hidden.append(Hidden(draft, xp.full(draft.size, lower, float), xp.full(draft.size, upper, float), owners))
        self.height = self.height + draft.size
        return np.arange(self.height - draft.size, self.height)

    def spreads(self, tails: Draft, cone_of_tail: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """Add a variable for each owner that is no less than the length of its tails, and return their numbers.

        The solver mixes a cone's head and its tails, so each has a zero wherever the other has an entry.
        """
        spreads = self.variables(len(owners))
        heads = Draft.zeros(len(owners)).plus_each(spreads, 1.0)
        heads = heads.plus(cone_of_tail[tails.entries.rows], tails.entries.columns, 0.0)
        head_rows = self.require(heads, owners, lower=0.0)
        tail_rows = self.require(tails.plus_each(spreads[cone_of_tail], 0.0), owners[cone_of_tail])
        first = sum(len(each.heads) for each in self.cones)
        self.cones.append(Cone(spreads, head_rows, tail_rows, first + cone_of_tail))
        return spreads
