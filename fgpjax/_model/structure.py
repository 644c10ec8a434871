"""What is known of a table before run time, including what its epigraph form has hidden in it.

In epigraph form its variables are the user's, then helpers for uncertain coefficients and atoms, then the kinks.
Its constraints are the user's, then the helpers' rows, then the kinks' gaps.
"""

import dataclasses
import functools
from typing import TypeVar

import numpy as np
from jax import Array

from .._base.trees import ByValue, fields_of

Flags = TypeVar("Flags", np.ndarray, Array)

NO_TRUE_VALUE = -1
ABSENT = -1


@dataclasses.dataclass(frozen=True, eq=False)
class Helpers(ByValue):
    """The variables and constraints that stand for uncertain coefficients, and for atoms other than kinks.

    A helper that is too high only harms a plan. A standard deviation or a norm is a helper, a `spread`, in a
    cone: its row, the `head`, is no less than the length of some others, the `tails`. The worst share of some draws
    lies under a `threshold`, each by an `excess`.
    """

    variables: int
    owners: np.ndarray  # per constraint: the goal or constraint that it serves, among the expressions' values
    spreads: np.ndarray  # per cone, as is the next
    heads: np.ndarray  # among the constraints
    tails: np.ndarray
    cone_of_tail: np.ndarray
    excesses: np.ndarray  # per draw, as is the next
    thresholds: np.ndarray
    may_be_underrated: np.ndarray  # per goal: its value has helpers in it
    true_values: np.ndarray  # per goal: a constraint with no bounds that has its value with none, or NO_TRUE_VALUE

    @staticmethod
    def none(goals: int) -> "Helpers":
        empty = np.zeros(0, int)
        no_true_values = np.full(goals, NO_TRUE_VALUE)
        return Helpers(0, empty, empty, empty, empty, empty, empty, empty, np.zeros(goals, bool), no_true_values)


@dataclasses.dataclass(frozen=True, eq=False)
class AtomVariables(ByValue):
    """The helpers that stand for the atoms of convex functions and ratios. The first five arrays are per variable.

    In a table's expressions, the column of a curve or a quotient holds the atom's value. The variable itself is the
    atom's argument, which its definition gives.
    """

    variables: np.ndarray
    kinds: np.ndarray  # each is an `Atom`
    definitions: np.ndarray  # among the constraints, or ABSENT
    divisors: np.ndarray  # a quotient's denominator, among the variables, or ABSENT
    owners: np.ndarray  # the first of the expressions' values that it is part of
    rows: np.ndarray  # all the constraints that were added for them
    cleared: np.ndarray  # the constraints that were multiplied by a denominator
    cleared_by: np.ndarray  # and that denominator
    depth: int  # no more than this many definitions lie within each other
    is_sure: bool  # no number can make them other than convex

    def followed_by(self, others: "AtomVariables") -> "AtomVariables":
        names = [name for name, value in fields_of(self).items() if isinstance(value, np.ndarray)]
        arrays = {name: np.append(getattr(self, name), getattr(others, name)) for name in names}
        return AtomVariables(**arrays, depth=max(self.depth, others.depth), is_sure=self.is_sure and others.is_sure)


@dataclasses.dataclass(frozen=True, eq=False)
class Epigraph(ByValue):
    """The kinks of a table in epigraph form. They are its last variables, and their gaps its last constraints."""

    options: np.ndarray  # per kink, as are the next three: how many gaps it has
    is_exact: np.ndarray
    first_owner: np.ndarray  # the range of expressions' values that it may be part of
    end_of_owners: np.ndarray
    depth: int

    @property
    def gaps(self) -> int:
        return int(self.options.sum())

    @functools.cached_property
    def kink_of_row(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.options)), self.options)

    def any_owner(self, flags: Flags) -> Flags:
        """Per kink, whether some value that it may be part of is flagged."""
        counts = flags.cumsum()
        return (counts[self.end_of_owners - 1] > counts[self.first_owner]) | flags[self.first_owner]


@dataclasses.dataclass(frozen=True, eq=False)
class Structure(ByValue):
    """What is known of a model before run time. The arrays have one entry per goal, but for the first."""

    integer: np.ndarray  # per variable
    level: np.ndarray  # counted from 0, with no gaps
    guards_below: np.ndarray  # a value under the target costs achievement
    guards_above: np.ndarray
    crisp: np.ndarray
    is_open: np.ndarray  # it is crisp, and has no target either
    soft: np.ndarray
    family: np.ndarray  # which of the table's curves is the goal's
    concave: tuple[bool, ...]  # per family
    convex: tuple[bool, ...]
    one_curve: bool  # every goal has the same strictly increasing curve, so positions order as achievements do
    has_minimum: bool
    rounded: np.ndarray  # per goal, then per constraint: some number that it rests on arrived in 32 bits
    may_be_unbounded: bool = True  # some variable may have no bound
    may_cross: tuple[int, ...] = ()  # the constraints whose bounds are not refused if they do
    shared_variables: int | None = None  # in a table of many scenarios: so many, at its start, are all that link them
    epigraph: Epigraph | None = None
    helpers: Helpers | None = None
    atoms: AtomVariables | None = None

    @property
    def levels(self) -> int:
        return int(self.level.max()) + 1

    @property
    def hidden_variables(self) -> int:
        return (len(self.epigraph.options) if self.epigraph else 0) + (self.helpers.variables if self.helpers else 0)

    @property
    def hidden_constraints(self) -> int:
        return (self.epigraph.gaps if self.epigraph else 0) + (len(self.helpers.owners) if self.helpers else 0)

    def members(self, family: int) -> np.ndarray:
        return np.flatnonzero(self.family == family)
