"""Which whole number to split: the one whose splits have cost the bound most so far (Benichou and others, 1971).

The two children's likely losses are multiplied (Achterberg, 2007), so that a split is good only if it hurts both.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from .._base.arrays import Flag, Scalar
from .._base.backend import xp
from .._base.trees import pytree

NO_INTEGER = -1

_LEAST_LOSS = 1e-4  # of the average, so that a child that loses nothing does not hide what its sibling does


class Branch(NamedTuple):
    """How a node came from its parent."""

    integer: Scalar  # which whole number was split, or NO_INTEGER
    distance: Scalar  # from the parent's value of it to the node's interval: negative for the lower child
    depth: Scalar  # the level at which it was split
    bound: Scalar  # the parent's, on that level

    @staticmethod
    def none() -> "Branch":
        return Branch(xp.int32(NO_INTEGER), xp.ones(()), xp.int32(0), xp.zeros(()))


@pytree
class PseudoCosts:
    """Each is `[levels, 2, integers]`, down and then up."""

    totals: Array  # of the bound that was lost, per unit of distance
    counts: Array

    @staticmethod
    def unknown(levels: int, integers: int) -> "PseudoCosts":
        zeros = xp.zeros((levels, 2, integers))
        return PseudoCosts(zeros, zeros)

    def after(self, branch: Branch, depth: Scalar, most: Scalar, is_known: Flag) -> "PseudoCosts":
        """Learn from a child whose level at `depth` can reach `most`."""
        cost = xp.maximum(branch.bound - most, 0) / xp.abs(branch.distance)
        level, is_up, integer = np.indices(self.totals.shape, np.int32, sparse=True)
        is_seen = (level == depth) & (is_up == (branch.distance > 0)) & (integer == branch.integer)
        is_seen = is_seen & (is_known & (depth == branch.depth) & xp.isfinite(cost))
        return PseudoCosts(self.totals + xp.where(is_seen, cost, 0), self.counts + is_seen)

    def scores(self, depth: Scalar, fractions: Array) -> Array:
        """How good a split of each whole number is likely to be. One that has not been tried counts as average."""
        counts = self.counts[depth]
        costs = self.totals[depth] / xp.maximum(counts, 1)
        average = xp.sum(costs) / xp.maximum(xp.sum(counts > 0), 1)
        costs = xp.where((counts > 0) & (average > 0), costs / average, 1)
        down, up = xp.maximum(costs * xp.stack([fractions, 1 - fractions]), _LEAST_LOSS)
        return down * up
