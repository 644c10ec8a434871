"""What the engine is given, and what it gives back. Every number is in the user's units."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..._base.trees import pytree, static
from ..._problem.cones import Cones
from ..._problem.curves import Curves
from ..._problem.functions import CurvedTerms
from ..._problem.matrices import Layout
from ..._problem.record import Switches
from ..settings import Highs


class Bounds(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray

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


@dataclasses.dataclass(frozen=True, eq=False)
class Form:
    """What is known of a programme before run time."""

    layout: Layout
    first_curve: int  # the variable that is the first curve's position
    integers: np.ndarray  # the variables that are whole numbers
    options: np.ndarray  # how many each choice has
    is_used: np.ndarray  # [2, curves]: whether some row or level adds the curve, and whether one subtracts it
    first_value_row: int | None
    searches: bool
    may_be_unbounded: bool
    is_convex: bool  # once the decisions are fixed
    settings: Highs


@pytree
class Task:
    """A lifted programme, and how exactly to solve it. Each level is maximised."""

    entries: np.ndarray  # at the places of the layout, with zeros for the terms that go through a curve
    region: Domain
    implied: Bounds  # no plan lies outside them. Those of whole numbers are whole.
    rounding: np.ndarray  # per row: the relative error of the numbers that it was given
    gains: np.ndarray  # [levels, variables]
    curve_gains: np.ndarray  # [levels, curves]
    curves: Curves
    curved: tuple[CurvedTerms, ...]
    switches: tuple[Switches, ...]  # with the options numbered through all the choices
    slack: np.ndarray | None  # [levels]

    origin: np.ndarray  # of the frame, as are the next two
    scale: np.ndarray
    unit: np.ndarray
    tolerance: np.ndarray  # in the frame, as is the next
    noise: np.ndarray  # a smaller price may be rounding alone
    optimality_tol: np.ndarray  # [levels]: the difference in value that counts as none

    guess: np.ndarray  # [levels, variables], or NaN
    is_basic: np.ndarray | None  # [variables + rows], at the end of an earlier solve
    seconds: np.ndarray  # which earlier attempts have taken
    skip: np.ndarray
    form: Form = static()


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
