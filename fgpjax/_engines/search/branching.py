"""Which whole number to split: the one whose splits have cost the bound most so far (Benichou and others, 1971).

The two children's likely losses are multiplied (Achterberg, 2007), so that a split is good only if it hurts both.
"""

import numpy as np
from jax import Array

from ..._base.arrays import Flag, PerVariable, Scalar
from ..._base.backend import xp
from ..._base.trees import choose, pytree
from .nodes import NO_INTEGER, Branch, Open, Space
from .relaxation import NodeAction
from .violations import Violations, children

_LEAST_LOSS = 1e-4  # of the average, so that a child that loses nothing does not hide what its sibling does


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


# Now and then, look for a plan by rounding one whole number after another (Berthold, 2006).
# A dive rounds each number the way in which fewer rows can break, and takes first the number that has least far to go.
# Those are poor splits for a proof. So the node waits whole in the pool, and what the dive passes by is not kept, but
# for the last sibling, which is tried if the dive meets a dead end.


# When to dive, in nodes.
_FIRST = 30  # a smaller tree needs no help
_REST_WITH_NO_PLAN = 0.2  # of the nodes so far, between dives
_REST = 1.0


@pytree
class Dive:
    is_on: Flag
    sibling: Open
    has_sibling: Flag
    due: Scalar  # the count of nodes at which the next begins

    @staticmethod
    def none(root: Open) -> "Dive":
        return Dive(xp.array(False), root, xp.array(False), due=xp.asarray(_FIRST, float))

    def after(self, is_on: Flag, choice: NodeAction, far: Open, nodes: Scalar, has_plan: Flag) -> "Dive":
        """The next turn's. `far` is the child that is passed by, if the node branches."""
        rest = _FIRST + nodes * xp.where(has_plan, _REST, _REST_WITH_NO_PLAN)
        return Dive(
            is_on=is_on,
            sibling=choose(choice.branches, far, self.sibling),
            has_sibling=is_on & (choice.branches | (choice.stays & self.has_sibling)),
            due=xp.where(is_on, nodes + rest, self.due),
        )


def breakable_rows(space: Space) -> Array:
    """`[2, integers]`: how many constraints each whole number can break as it falls, and as it rises."""
    problem = space.stages.problem
    box = problem.presolved.box
    matrix = problem.presolved.functions.linear
    is_hard = problem.spans == 0
    has_lower = 1.0 * (xp.isfinite(box.row_lower) & is_hard)
    has_upper = 1.0 * (xp.isfinite(box.row_upper) & is_hard)
    adds = matrix.map(lambda entries: 1.0 * (entries > 0))
    takes = matrix.map(lambda entries: 1.0 * (entries < 0))
    falling = adds.transposed_times(has_lower) + takes.transposed_times(has_upper)
    rising = adds.transposed_times(has_upper) + takes.transposed_times(has_lower)
    return xp.stack([falling, rising])[:, space.integers]


def roundings(breakable: Array, fractions: Array) -> tuple[Array, Array]:
    """A positive score for rounding each whole number next, and whether it goes up."""
    falling, rising = breakable
    go_up = xp.where(falling == rising, 2 * fractions > 1, rising < falling)
    return xp.where(go_up, fractions, 1 - fractions), go_up


@pytree
class Guide:
    """What a search for whole numbers learns as it goes."""

    costs: PseudoCosts
    dive: Dive


class Brancher:
    """For a space that has whole numbers."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.breakable = breakable_rows(space)

    def children(
        self,
        whole: Open,
        violations: Violations,
        point: PerVariable,
        depth: Scalar,
        costs: PseudoCosts,
        is_diving: Flag,
    ) -> tuple[Open, Open]:
        """The nearer child first. Fractional numbers are taken in the order that suits a proof, or else a dive."""
        count = len(self.space.integers)
        splits = violations.splits
        fractions = xp.clip(self.space.located(point)[:count] - splits.top[:count], 0, 1)
        scores, go_up = roundings(self.breakable, fractions)
        scores = xp.where(is_diving, scores, costs.scores(depth, fractions))
        shares = scores / xp.max(xp.where(violations.is_fractional, scores, 0))

        rest = 0, self.space.size - count
        is_fractional = xp.pad(violations.is_fractional, rest)
        splits = splits._replace(
            urgency=xp.where(is_fractional, xp.pad((3 + shares) / 2, rest), splits.urgency),
            go_up=xp.where(is_fractional & is_diving, xp.pad(go_up, rest), splits.go_up),
        )
        near, far = children(self.space, whole.node, splits)

        interval = splits.most_urgent
        integer = xp.where(is_fractional[interval], interval, NO_INTEGER)
        fraction = fractions[xp.minimum(interval, count - 1)]
        is_up = splits.go_up[interval]
        return (
            Open(near, whole.bound, Branch(integer, is_up - fraction, depth, whole.bound[depth])),
            Open(far, whole.bound, Branch(integer, ~is_up - fraction, depth, whole.bound[depth])),
        )
