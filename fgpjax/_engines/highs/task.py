"""What the engine is given, and what it gives back. Every number is in the user's units."""

import functools
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Either
from ..._base.trees import pytree, replace, static
from ..._problem.cones import Cones
from ..._problem.functions import StageFunctions
from ..._problem.record import Problem, Switches
from ..settings import Highs


class Bounds(NamedTuple):
    lower: Either
    upper: Either

    def clip(self, values: np.ndarray | float) -> np.ndarray:
        return np.minimum(np.maximum(values, self.lower), self.upper)

    def fixed(self, chosen: np.ndarray, values: np.ndarray) -> "Bounds":
        """With some at the values that a full vector gives."""
        return Bounds(np.where(chosen, values, self.lower), np.where(chosen, values, self.upper))


class Domain(NamedTuple):
    """The plans that are still allowed."""

    variables: Bounds
    rows: Bounds
    cones: Cones | None


class Entries(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    def times(self, vector: np.ndarray, height: int) -> np.ndarray:
        return np.bincount(self.rows, self.values * vector[self.columns], height)

    def transposed_times(self, vector: np.ndarray, width: int) -> np.ndarray:
        return np.bincount(self.columns, self.values * vector[self.rows], width)

    def sizes(self) -> "Entries":
        return self._replace(values=np.abs(self.values))

    def term_sizes(self, vector: np.ndarray, height: int) -> np.ndarray:
        """The sum of the sizes of each row's terms."""
        return self.sizes().times(np.abs(vector), height)

    def largest(self, height: int) -> np.ndarray:
        """The size of each row's largest entry."""
        largest = np.zeros(height)
        np.maximum.at(largest, self.rows, np.abs(self.values))
        return largest

    def where(self, is_kept: np.ndarray) -> "Entries":
        return self if is_kept.all() else Entries(*(each[is_kept] for each in self))

    def ranges(self, bounds: Bounds, height: int) -> Bounds:
        """The least and the most that each row can be."""
        entries = self.where(self.values != 0)
        ends = entries.values * bounds.lower[entries.columns], entries.values * bounds.upper[entries.columns]
        return Bounds(*(np.bincount(entries.rows, end(*ends), height) for end in (np.minimum, np.maximum)))


@pytree
class Task:
    """A presolved problem, and how exactly to solve it. On the host, all its arrays are NumPy's."""

    problem: Problem
    region: Domain
    implied: Bounds  # no plan lies outside them. Those of whole numbers are whole.
    rounding: np.ndarray  # per row: the relative error of the numbers that it was given
    origin: np.ndarray  # of the scaling, as are the next two
    scale: np.ndarray
    unit: np.ndarray
    tolerance: np.ndarray  # scaled, as is the next
    noise: np.ndarray  # a smaller multiplier may be rounding alone
    optimality_tol: np.ndarray  # [levels]: the difference in value that counts as none
    guess: np.ndarray  # [levels, variables], or NaN
    is_basic: np.ndarray | None  # [variables + rows], at the end of an earlier solve
    seconds: np.ndarray  # which earlier attempts have taken
    skip: np.ndarray
    settings: Highs = static()

    @property
    def searches(self) -> bool:
        return self.problem.needs_search or not self.problem.curves_are_convex

    @property
    def functions(self) -> StageFunctions:
        return self.problem.presolved.functions

    @functools.cached_property
    def integers(self) -> np.ndarray:
        return np.flatnonzero(self.problem.integer)

    @functools.cached_property
    def entries(self) -> Entries:
        """With none for the terms that go through a curve."""
        layout = self.functions.layout
        values = np.asarray(layout.entries(self.functions.linear))
        return Entries(layout.rows, layout.columns, values).where(values != 0)

    @functools.cached_property
    def switches(self) -> list[Switches]:
        """With the options of all the choices numbered as one."""
        firsts = np.cumsum([0, *self.problem.options])
        return [replace(each, option=firsts[each.choice] + each.option) for each in self.problem.switches]


class LevelResult(NamedTuple):
    """How one level ended. The signs are those of `Result`."""

    point: np.ndarray
    multipliers: np.ndarray
    reduced: np.ndarray
    status: np.ndarray | int
    decisions: np.ndarray  # the whole numbers, then 1 or 0 for each option


class Proposal(NamedTuple):
    by_level: LevelResult  # stacked
    bounds: np.ndarray  # [levels], from the search
    is_basic: np.ndarray
    steps: np.ndarray | int
    nodes: np.ndarray | int
    seconds: np.ndarray | float  # inf if a further attempt would go against the user's wish
