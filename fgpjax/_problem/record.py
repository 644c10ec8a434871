"""The record that stands between a model and the solvers: arrays, and what is known of them before run time.

Maximise each level of `gains @ x + curve_gains @ curves(x)` in turn, subject to bounds on `x` and on its rows, to
cones, to whole numbers, and to choices between sets of further bounds. A row may hold atoms, which
are known curves and quotients of its variables. The variables are the model's and then the
lifted ones, of which each goal has at least one. Every number is in the user's units.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jax import Array

from .._base.arrays import Flag, Numbers, PerLevel, PerRow, PerVariable, Scalar
from .._base.backend import xp
from .._base.indexing import at, segment_min
from .._base.loops import fori_loop, vmap
from .._base.trees import ByValue, pytree, static
from .functions import StageFunctions
from .stage import Box, Congruence, Interval


class Sizes(NamedTuple):
    anchor: PerVariable  # what each variable's moves are measured from
    room: Interval  # the rows' bounds less their values there
    widths: PerVariable  # of the implied interval, or of the user's where it is a sliver
    typical: PerVariable  # the smallest move from the anchor that any of the model's numbers asks for, or inf


ABSENT = -1  # in place of a variable, as padding
HAIR = 1e-100  # a bound of 0 may have been moved by this: too little to change any sum, and enough for a logarithm
ROUNDING_TO_32_BITS = 2e-7  # rows that agree in 64 bits can contradict each other by this share once rounded to 32
_LEAST_SLACK = 1e-12  # a smaller share of an optimum is the rounding of an optimum of 0


@pytree
class GoalRows:
    """The first rows, one for each side of each goal: `sign * expression - span * position >= bound`."""

    bound: Array
    span: Array
    widths: Array  # [goals, pieces]: a position is the sum of these times its pieces
    pieces: np.ndarray = static()  # [goals, pieces], counted from the first lifted variable
    goal: np.ndarray = static()  # per row, as are the next two
    is_crisp: np.ndarray = static()  # its position is minus its shortfall, and has no least value
    has_target: np.ndarray = static()


@pytree
class Switches:
    """Bounds that apply once a choice has settled on an option. Each array has an entry for each bound."""

    choice: np.ndarray = static()
    option: np.ndarray = static()
    index: np.ndarray = static()  # of a row, or of a variable
    value: Numbers
    on_row: bool = static()
    is_upper: bool = static()


@dataclasses.dataclass(frozen=True, eq=False)
class KinkRows(ByValue):
    """A kink is a variable with an epigraph row over each of some terms. An exact one must equal one of them."""

    variables: np.ndarray
    is_exact: np.ndarray
    epigraph_rows: np.ndarray
    kink_of_row: np.ndarray
    depth: int  # to which they are nested


@dataclasses.dataclass(frozen=True, eq=False)
class Definitions(ByValue):
    """Variables that follow from the others: the arguments of atoms, and the parts of ratios."""

    variables: np.ndarray  # in rising order
    rows: np.ndarray  # each is an equality, in which its own variable has the entry -1
    depth: int  # to which they are nested
    denominators: np.ndarray
    cleared: np.ndarray  # the rows that were multiplied by a denominator

    def rows_of(self, variables: np.ndarray) -> np.ndarray:
        return self.rows[np.searchsorted(self.variables, variables)]


@pytree
class Presolved:
    """Rows with the same whole-number plans as a problem's own, and what is known of its variables."""

    functions: StageFunctions
    box: Box
    implied: Interval  # no feasible plan lies outside it
    sizes: Sizes
    rounding: PerRow  # the relative error of the numbers that each was given
    congruence: Congruence | None

    @staticmethod
    def nothing(functions: StageFunctions, box: Box, rounding: np.ndarray) -> "Presolved":
        """The rows as they are. No variable is known to have a size."""
        sizes = Sizes(
            anchor=xp.clip(0, box.lower, box.upper),
            room=Interval(box.row_lower, box.row_upper),
            widths=box.upper - box.lower,
            typical=xp.full(len(box.lower), xp.inf),
        )
        return Presolved(functions, box, Interval(box.lower, box.upper), sizes, xp.asarray(rounding), None)


@pytree
class Problem:
    # The rows
    functions: StageFunctions
    box: Box
    offset: PerRow  # an affine expression's constant, which has been moved into the bounds
    goals: GoalRows
    is_linear: np.ndarray = static()  # per row: it has neither a nonlinear expression nor a curve
    is_constraint: np.ndarray = static()  # per row: it is one of the user's constraints
    rounding: np.ndarray = static()  # per row: the relative error of the numbers that it was given

    # The levels
    gains: Array  # [levels, variables]
    curve_gains: Array  # [levels, curves]
    slack: PerLevel | None  # how much of each the later ones may give up
    relative_slack: PerLevel | None  # or what share of its optimum, if that is more. It is None if `slack` is.
    curved_by_level: np.ndarray = static()  # [levels, most curves in a level]: the variables that count through one
    first_value_row: int | None = static()  # of the rows that hold each level's value but the last's, if there are such

    # The variables
    count: int = static()  # how many are the model's
    start: Array  # [count], and NaN where the user gave none
    start_bounds: Interval  # the user's own, which may be a last digit wider than the box
    integer: np.ndarray = static()  # per variable, as is the next
    has_users_units: np.ndarray = static()  # it is lifted and yet no share, as a crisp goal's position is
    excesses: np.ndarray = static()  # per random draw: its excess variable in a CVaR
    thresholds: np.ndarray = static()  # and that CVaR's threshold variable
    definitions: Definitions | None = static()

    # What is not convex
    options: np.ndarray = static()  # how many each choice has
    switches: tuple[Switches, ...]
    kinks: KinkRows | None = static()  # if any is exact
    curves_are_convex: bool = static()  # they leave the problem convex
    relaxes_curves: bool = static()  # the search branches on them

    # What can be claimed
    is_invalid: Flag  # some traced number is malformed
    provable: bool = static()  # a plan can be certified, if the numbers allow: see `may_prove`
    is_surely_convex: bool = static()  # its atoms are, whatever the traced numbers
    floors: Array | None  # per denominator, if there are any: the least that it can be
    may_be_unbounded: bool = static()  # and that could be proved

    presolved: Presolved  # `Presolved.nothing`, until presolve has run

    @property
    def levels(self) -> int:
        return len(self.gains)

    @property
    def height(self) -> int:
        return len(self.is_linear)

    @property
    def width(self) -> int:
        return len(self.integer)

    @property
    def is_explicit(self) -> bool:
        """Whether it is all in arrays, with none of the user's functions left to call."""
        return self.functions.nonlinear is None

    @property
    def may_refute(self) -> Flag | bool:
        """Whether its atoms are convex and its denominators never negative, with these numbers."""
        atoms = self.functions.atoms
        is_convex = self.is_surely_convex or atoms is None or atoms.is_convex
        return is_convex if self.floors is None else is_convex & xp.all(self.floors >= 0)

    @property
    def may_prove(self) -> Flag | bool:
        """Whether a plan can be certified. What a ratio could gain is bounded only if its denominator is positive."""
        atoms = self.functions.atoms
        if not self.provable or self.floors is None or atoms is None:
            return self.provable and self.may_refute
        return self.may_refute & xp.all(atoms.floors > 0)

    @property
    def needs_search(self) -> bool:
        return bool(self.relaxes_curves or len(self.options) or self.integer.any())

    @property
    def has_pins(self) -> bool:
        """Whether fixing an optimal face needs linear rows of its own."""
        return self.levels > 1 and not self.is_explicit and self.functions.layout.dense

    @property
    def is_lifted(self) -> np.ndarray:
        return np.arange(self.width) >= self.count

    @property
    def spans(self) -> PerRow:
        """From each row's goal's limit to its target, or 0."""
        spans = xp.where(self.goals.is_crisp, 0, self.goals.span)
        return xp.pad(spans, (0, self.height - len(spans)))

    @property
    def weights(self) -> Array:
        """`[levels, variables]`: what each variable counts in each level, itself or through its curve."""
        if not self.functions.curves.size:
            return self.gains
        return self.gains + vmap(self.functions.on_variables)(self.curve_gains)

    def slack_at(self, optima: Numbers | float) -> PerLevel:
        """How much of each level the later ones may give up, if these are the optima."""
        if self.slack is None or self.relative_slack is None:
            return xp.zeros(self.levels)
        share = self.relative_slack * xp.abs(optima)
        return xp.maximum(self.slack, xp.where(share > _LEAST_SLACK, share, 0))

    def values(self, point: PerVariable) -> PerLevel:
        """Every level's value at a point."""
        curves = self.functions.curves_at(point).value
        return self.gains[:, self.count :] @ point[self.count :] + self.curve_gains @ curves

    def own_values(self, points: Array) -> PerLevel:
        """Each level's value at its own row of `[levels, variables]`."""
        return vmap(self.values)(points)[np.diag_indices(self.levels)]

    def with_true_spreads(self, point: PerVariable) -> PerVariable:
        """A point with each cone's spread at the length of its tails."""
        cones = self.box.cones
        if cones is None:
            return point
        return at(point)[cones.rows.spreads].set(cones.lengths(self.functions.linear.times(point)))

    def with_true_arguments(self, point: PerVariable) -> PerVariable:
        """A point whose rows have the values of the user's own functions, as far as its atoms go."""
        point = self.with_true_spreads(point)
        if (defined := self.definitions) is None:
            return point

        def follow(_: Scalar, point: PerVariable) -> PerVariable:
            misses = (self.functions.rows(point) + self.offset)[defined.rows]
            values = xp.maximum(point[defined.variables] + misses, self.box.lower[defined.variables])
            return at(point)[defined.variables].set(values)

        return fori_loop(0, defined.depth, follow, point)

    def with_tight_helpers(self, point: PerVariable) -> PerVariable:
        """With true spreads, and each CVaR's least excess in its threshold. No multiplier need press on either."""
        point = self.with_true_spreads(point)
        if not len(self.excesses):
            return point
        spare = segment_min(point[self.excesses], self.thresholds, self.width)[self.thresholds]
        return at(at(point)[self.excesses].add(-spare))[self.thresholds].set(point[self.thresholds] - spare)
