"""What a search for whole numbers learns as it goes, and how that picks each split."""

from typing import NamedTuple

from jax import Array

from .._base.arrays import Flag, PerLevel, PerVariable, Scalar
from .._base.backend import xp
from .._base.trees import pytree
from .diving import Dive, breakable_rows, roundings
from .flaws import Flaws, most_urgent, ranked
from .nodes import Space
from .pool import Open
from .pseudocosts import NO_INTEGER, Branch, PseudoCosts


@pytree
class Guide:
    costs: PseudoCosts
    dive: Dive


class Branches(NamedTuple):
    near: Branch
    far: Branch


class Brancher:
    """For a space that has whole numbers."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.count = len(space.integers)
        self.breakable = breakable_rows(space)

    def first_guide(self, root: Open) -> Guide:
        return Guide(PseudoCosts.unknown(len(root.bound), self.count), Dive.none(root))

    def ranked(self, flaws: Flaws, point: PerVariable, costs: PseudoCosts, depth: Scalar, is_diving: Flag) -> Flaws:
        """The flaws, with the fractional numbers in the order that a proof, or else a dive, would take them."""
        fractions = self._fractions(flaws, point)
        scores, go_up = roundings(self.breakable, fractions)
        scores = xp.where(is_diving, scores, costs.scores(depth, fractions))
        return ranked(flaws, scores, xp.where(is_diving, go_up, flaws.splits.go_up[: self.count]))

    def branches(self, flaws: Flaws, point: PerVariable, depth: Scalar, bound: PerLevel) -> Branches:
        """How the children of the most urgent split will have come about."""
        interval = most_urgent(flaws)
        integer = xp.minimum(interval, self.count - 1)
        fraction = self._fractions(flaws, point)[integer]
        integer = xp.where((interval < self.count) & flaws.is_fractional[integer], integer, NO_INTEGER)
        go_up = flaws.splits.go_up[interval]
        return Branches(
            near=Branch(integer, go_up - fraction, depth, bound[depth]),
            far=Branch(integer, ~go_up - fraction, depth, bound[depth]),
        )

    def _fractions(self, flaws: Flaws, point: PerVariable) -> Array:
        return xp.clip((self.space.located(point) - flaws.splits.top[: len(self.space.variables)])[: self.count], 0, 1)
