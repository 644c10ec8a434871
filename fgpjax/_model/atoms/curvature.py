"""Whether a graph is convex in the way that a model pushes it: the rules of disciplined convex programming.

Pressure passes from the values inwards. An atom is pushed up or down by the rows that hold it, and pushes its argument
the same way if it rises with that, and the other way if it falls. A convex atom must never be pushed up, nor a concave
one down. Signs pass outwards, since a square rises only where its argument is positive.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from ..._base.arrays import Either, Numbers
from ..._base.backend import xp
from ..._base.indexing import segment_max, segment_sum
from ..._jax.atoms import Atom
from .graph import KINKS, NONE, Graph, Role
from .rewrites import SQUARES

_CONVEX = *SQUARES, Atom.EXP, Atom.ENTROPY, Atom.NORM, Atom.LOGSUMEXP
_SLIGHT = 1e-3  # an eigenvalue, beside a diagonal of ones, that the rounding of printed digits could explain


class Context(NamedTuple):
    """What a model says around a function. NaN stands for a number that is not known."""

    lower: Either  # per variable, as is the next
    upper: Either
    up: Either  # per value: whether the model would like it higher
    down: Either


class Curvature:
    """`assumes_worst` says what to make of a number that is not known: that it does harm, or that it does none."""

    def __init__(self, graph: Graph, setting: Context, *, assumes_worst: bool = True) -> None:
        self.graph = graph
        self.anatomy = graph.anatomy
        self.setting = setting
        self.assumes_worst = assumes_worst
        self.depth = graph.depth
        self.arguments = self.anatomy.row_of(Role.ARGUMENT)
        self.is_power = self.is_of(Atom.POWER)
        self.exponents = xp.where(self.is_power, graph.offset[self.anatomy.row_of(Role.SECOND)], 0)
        self.is_whole = self.exponents == xp.round(self.exponents)
        self.is_even = self.is_of(*SQUARES) | (self.is_power & (self.exponents > 0) & (self.exponents % 2 == 0))
        self.has_domain = self.is_of(Atom.LOG, Atom.ENTROPY) | ~self.is_whole
        # An odd or a negative power is defined on both sides of 0, and is convex on one.
        self.needs_sign = self.is_power & self.is_whole & ~self.is_even & (self.exponents * (self.exponents - 1) != 0)
        self.may_be_negative, self.may_be_positive = self._signs()
        self.is_used = self._any(self._may(graph.matrix.values, graph.matrix.values != 0))

    def is_of(self, *kinds: Atom) -> np.ndarray:
        return np.isin(self.anatomy.kinds, kinds)

    def _may(self, numbers: Numbers, holds: Numbers) -> Array:
        return xp.where(xp.isnan(numbers), self.assumes_worst, holds)

    def _signs(self) -> tuple[Array, Array]:
        """Per column, those that its argument may have."""
        anatomy = self.anatomy
        rows, columns, values = self.graph.entries
        atoms = 0, len(anatomy.kinds) - anatomy.width
        is_positive = self.is_of(Atom.EXP, Atom.NORM, Atom.ABS) | self.is_even | (self.is_power & ~self.is_whole)
        lower = xp.where(is_positive, 0, xp.pad(self.setting.lower, atoms, constant_values=-np.inf))
        upper = xp.pad(self.setting.upper, atoms, constant_values=np.inf)
        terms = np.flatnonzero((anatomy.roles == Role.ARGUMENT) & self.is_of(*KINKS)[anatomy.owners])

        def extreme(if_rising: Array, if_falling: Array) -> Array:
            ends = xp.where(values > 0, if_rising[columns], if_falling[columns])
            return segment_sum(xp.where(values == 0, 0, values * ends), rows, len(anatomy.roles)) + self.graph.offset

        for _ in range(self.depth if len(terms) else 0):
            least = xp.fmax(extreme(lower, upper), -np.inf)
            lower = xp.maximum(lower, segment_max(least[terms], anatomy.owners[terms], len(lower)))
        least, most = extreme(lower, upper)[self.arguments], extreme(upper, lower)[self.arguments]
        return self._may(least, least < 0), self._may(most, most > 0)

    def _any(self, flags: Array) -> Array:
        """Per column, whether one of its entries is flagged."""
        return segment_sum(1.0 * flags, self.graph.entries.columns, len(self.anatomy.kinds)) > 0

    def _pressures(self, *, forgives_slight: bool) -> tuple[Array, Array]:
        """Per column, whether it is pushed up, and whether down. A kink that is pushed up must be exact."""
        anatomy = self.anatomy
        rows, _, values = self.graph.entries
        counts = anatomy.roles[rows] <= Role.ARGUMENT
        if forgives_slight:
            counts = counts & ~((self.graph.entry_kinds == Atom.EIGENSQUARE) & (xp.abs(values) <= _SLIGHT))
        adds, subtracts = (counts & self._may(values, side * values > 0) for side in (1, -1))

        is_inverse = self._may(self.exponents, self.exponents < 0)
        rises = xp.where(self.is_even, self.may_be_positive, ~(self.exponents < 0))
        falls = xp.where(self.is_even, self.may_be_negative, is_inverse | self.is_of(Atom.ENTROPY))
        guards_domain = self.has_domain & self.may_be_negative & self.is_used
        owners = anatomy.owners[rows]
        value = np.minimum(rows, anatomy.size - 1)

        up = down = xp.zeros(len(anatomy.kinds), bool)
        for _ in range(self.depth):
            inward_up = (up & rises) | (down & falls) | guards_domain
            inward_down = (down & rises) | (up & (falls | self.is_of(*KINKS)))
            row_up = xp.where(owners == NONE, self.setting.up[value], inward_up[owners])
            row_down = xp.where(owners == NONE, self.setting.down[value], inward_down[owners])
            up = self._any((adds & row_up) | (subtracts & row_down))
            down = self._any((adds & row_down) | (subtracts & row_up))
        return up, down

    @property
    def exact_kinks(self) -> Array:
        return self._pressures(forgives_slight=False)[0][self.anatomy.columns(*KINKS)]

    def faults(self, *, forgives_slight: bool = False) -> Numbers:
        """Per column, whether its atom keeps the function from being convex."""
        up, down = self._pressures(forgives_slight=forgives_slight)
        bends = self.exponents * (self.exponents - 1)
        is_convex = self.is_of(*_CONVEX) | self._may(bends, bends > 0)
        is_concave = self.is_of(Atom.LOG) | self._may(bends, bends < 0)
        is_wrong = (is_convex & up) | (is_concave & down) | (self.needs_sign & self.may_be_negative & self.is_used)
        return is_wrong | (self._have_stray_terms() & self.is_used)

    def _have_stray_terms(self) -> Numbers:
        """Per column: it is a norm or a `logsumexp` whose sum has some other term."""
        rows, _, values = self.graph.entries
        offset = self.graph.offset
        is_other = self._may(values, xp.where(self.graph.entry_kinds == NONE, values != 0, values < 0))
        has_other = (segment_sum(1.0 * is_other, rows, len(offset)) > 0) | self._may(offset, offset < 0)
        return self.is_of(Atom.NORM, Atom.LOGSUMEXP) & has_other[self.arguments]
