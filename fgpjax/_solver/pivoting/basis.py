"""Which variables follow from the others, and how.

Here a row's value counts as a variable too, and is numbered after the true ones. Each of these `members` has a
`place`. The first places, one per column of the matrix, hold the nonbasic members, which are set at will. The rest
hold the basic ones, which follow: `basic values = slopes @ nonbasic values`.
"""

from typing import Annotated, NamedTuple, TypeAlias

import numpy as np
from jax import Array

from ..._base.arrays import Flag, Scalar
from ..._base.backend import xp
from ..._base.indexing import gather, pick
from ..._base.loops import while_loop
from ..._base.trees import pytree, replace
from ..._jax.precision import bitcast

PerMember: TypeAlias = Annotated[Array, "[variables + rows], by number"]
PerPlace: TypeAlias = Annotated[Array, "[nonbasic + basic], by place"]
PerNonbasic: TypeAlias = Annotated[Array, "[nonbasic]"]
PerBasic: TypeAlias = Annotated[Array, "[basic]"]

SAFE_PIVOT = 1e-7  # an exchange that is not forced needs a slope this large
_EXTREME = 1e6  # a pivot this far from 1, either way, costs the slopes so many digits that they are old at once
_GREAT_AGE = 1_000_000


class Best(NamedTuple):
    """The highest of some scores and its index, in one integer. A plain maximum is far faster than `argmax`."""

    key: Scalar
    size: int

    @property
    def at(self) -> Scalar:
        return (self.size - 1 - (self.key & _index_bits(self.size))).astype(xp.int32)

    @property
    def score(self) -> Scalar:
        """All but its last bits."""
        return bitcast(self.key & ~_index_bits(self.size), xp.float64)


def _index_bits(size: int) -> int:
    return (1 << size.bit_length()) - 1


def best_of(scores: Array) -> Best:
    """The first of the highest scores. Floats of 0 or more order as their bits do, and a negative one is never best."""
    size = len(scores)
    bits = bitcast(scores, xp.int64)
    return Best(xp.max((bits & ~_index_bits(size)) | np.arange(size - 1, -1, -1)), size)


class Exchange(NamedTuple):
    """A pivot: the basic member of a row and the nonbasic member of a column change places, if `happens`."""

    row: Scalar
    column: Scalar
    happens: Flag
    entering: PerNonbasic  # the column's member, as a form in the new nonbasic members
    shares: PerBasic  # how much of that each row of the new slopes takes: the old column, with 1 in the pivot's row

    def rewritten(self, form: PerNonbasic) -> PerNonbasic:
        """A linear form in the old nonbasic members, as one in the new."""
        return xp.where(self.marks(self.column, len(form)), 0, form) + pick(form, self.column) * self.entering

    def swapped(self, array: Array) -> Array:
        """An array whose last axis is by place. The two are read first, so that it can be written where it lies."""
        row = self.row + len(self.entering)
        size = array.shape[-1]
        both = xp.stack([pick(array, row, axis=-1), pick(array, self.column, axis=-1)])[..., None]
        return xp.where(self.marks(row, size), both[1], xp.where(self.marks(self.column, size), both[0], array))

    def marks(self, index: Scalar, size: int) -> Array:
        return (xp.arange(size, dtype=xp.int32) == index) & self.happens


@pytree
class Basis:
    slopes: Array  # [basic, nonbasic]
    members: PerPlace
    places: PerMember
    age: Scalar  # exchanges since the slopes were worked out from the matrix

    @property
    def width(self) -> int:
        """How many members are nonbasic."""
        return self.slopes.shape[1]

    @property
    def is_basic(self) -> PerMember:
        return self.places >= self.width

    @property
    def is_sound(self) -> Flag:
        """Whether no pivot has cost the slopes many digits."""
        return self.age < _GREAT_AGE

    def by_place(self, values: PerMember) -> PerPlace:
        return gather(values, self.members, axis=-1)

    def by_number(self, values: PerPlace) -> PerMember:
        return gather(values, self.places, axis=-1)

    def reduced(self, gradient: PerMember) -> PerNonbasic:
        """A linear function's slope in each nonbasic member, as the basic ones follow."""
        own, basic = xp.split(self.by_place(gradient), [self.width])
        return own + basic @ self.slopes

    def spread(self, moves: PerNonbasic) -> PerMember:
        """How every member moves when the nonbasic ones do."""
        return self.by_number(xp.append(moves, self.slopes @ moves))

    def exchange(self, row: Scalar, column: Scalar, happens: Flag) -> Exchange:
        leaving = pick(self.slopes, row)
        pivot = xp.where(happens, pick(leaving, column), 1)
        entering = xp.where(xp.arange(self.width, dtype=xp.int32) == column, 1, -leaving) / pivot
        on_row = (xp.arange(len(self.slopes), dtype=xp.int32) == row) & happens
        shares = xp.where(on_row, 1, pick(self.slopes, column, axis=1))
        return Exchange(row, column, happens, xp.where(happens, entering, 0), shares)

    def after(self, exchange: Exchange) -> "Basis":
        """The rank-one update."""
        on_row = exchange.marks(exchange.row, len(self.slopes))
        on_column = exchange.marks(exchange.column, self.width)
        slopes = xp.where(on_row[:, None] | on_column, 0, self.slopes) + exchange.shares[:, None] * exchange.entering

        row_place = exchange.row + self.width
        moved = xp.where(self.places == row_place, exchange.column, self.places)
        moved = xp.where(self.places == exchange.column, row_place, moved)
        places = xp.where(exchange.happens, moved, self.places)
        inverse = xp.abs(pick(exchange.entering, exchange.column))
        age = xp.where((inverse > _EXTREME) | (inverse < 1 / _EXTREME), _GREAT_AGE, self.age + 1)
        return Basis(slopes, exchange.swapped(self.members), places, xp.where(exchange.happens, age, self.age))


class _Factorising(NamedTuple):
    basis: Basis
    waiting: PerNonbasic  # the variables that have yet to enter


def factorise(matrix: Array, is_basic: PerMember) -> Basis:
    """The basis with these members, by Gauss-Jordan elimination with partial pivoting.

    A variable that would make it singular stays nonbasic, so any wish gives a true basis.
    """
    width = matrix.shape[1]
    numbers = xp.arange(len(is_basic), dtype=xp.int32)

    def enter_next(state: _Factorising) -> _Factorising:
        basis = state.basis
        column = xp.min(xp.where(state.waiting, numbers[:width], width - 1))
        may_leave = ~is_basic[width:] & (basis.members[width:] >= width)
        row = best_of(xp.where(may_leave, xp.abs(pick(basis.slopes, column, axis=1)), 0))
        exchange = basis.exchange(row.at, column, row.score > SAFE_PIVOT)
        return _Factorising(basis.after(exchange), state.waiting & (numbers[:width] != column))

    start = _Factorising(Basis(matrix, numbers, numbers, age=xp.int32(0)), waiting=is_basic[:width])
    end = while_loop(lambda state: xp.any(state.waiting), enter_next, start)
    return replace(end.basis, age=xp.int32(0))
