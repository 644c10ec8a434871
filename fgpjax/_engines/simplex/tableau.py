"""The basis and its tableau, and the basic solution that they give.

Each row has a slack variable, which is the row's value and has its bounds. Slacks are numbered after the problem's own
variables, and in this package "variable" means either. The `heading` gives the variable at each `place`. The first
places, one per column of the matrix, hold the nonbasic variables, which are set at will. The rest hold the basic
ones, which follow: `basic values = tableau @ nonbasic values`.
"""

from typing import Annotated, NamedTuple, TypeAlias

import numpy as np
from jax import Array

from ..._base.arrays import Flag, PerVariable, Scalar
from ..._base.backend import stored, xp
from ..._base.indexing import gather, pick
from ..._base.loops import loop_of_short_steps, scan
from ..._base.status import Status
from ..._base.trees import pytree, replace
from ..._jax.precision import bitcast
from ..._problem.stage import Result, Stage

WithSlacks: TypeAlias = Annotated[Array, "[variables + rows], by number"]
PerPlace: TypeAlias = Annotated[Array, "[nonbasic + basic], by place"]
PerNonbasic: TypeAlias = Annotated[Array, "[nonbasic]"]
PerBasic: TypeAlias = Annotated[Array, "[basic]"]

SAFE_PIVOT = 1e-7  # an exchange that is not forced needs a pivot this large
_EXTREME = 1e6  # a pivot this far from 1, either way, costs the tableau so many digits that it is old at once
_GREAT_AGE = 1_000_000
_MOST_NEW_ROWS = 0.25  # of them all, for which an update is cheaper than a factorisation
_LEAST_ROW_PIVOT = 1e-3  # of the row's largest entry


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
    """A pivot: the basic variable of a row and the nonbasic variable of a column change places, if `happens`."""

    row: Scalar
    column: Scalar
    happens: Flag
    entering: PerNonbasic  # the column's variable, as a form in the new nonbasic variables
    shares: PerBasic  # how much of that each row of the new tableau takes: the old column, with 1 in the pivot's row

    def rewritten(self, form: PerNonbasic) -> PerNonbasic:
        """A linear form in the old nonbasic variables, as one in the new."""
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
    tableau: Array  # [basic, nonbasic]
    heading: PerPlace
    places: WithSlacks
    age: Scalar  # exchanges since the tableau was worked out from the matrix

    @staticmethod
    def of_slacks(matrix: Array) -> "Basis":
        numbers = xp.arange(sum(matrix.shape), dtype=xp.int32)
        return Basis(matrix, numbers, numbers, age=xp.int32(0))

    def outdated(self, is_so: Flag) -> "Basis":
        """So old that the simplex factorises afresh before its first pivot."""
        return replace(self, age=xp.where(is_so, xp.int32(_GREAT_AGE), self.age))

    @property
    def width(self) -> int:
        """How many variables are nonbasic."""
        return self.tableau.shape[1]

    @property
    def is_basic(self) -> WithSlacks:
        return self.places >= self.width

    @property
    def is_sound(self) -> Flag:
        """Whether no pivot has cost the tableau many digits."""
        return self.age < _GREAT_AGE

    @property
    def magnification(self) -> Scalar:
        """The most that the tableau can multiply an error by."""
        return 1 + xp.sqrt(xp.sum(xp.square(self.tableau)))

    def by_place(self, values: WithSlacks) -> PerPlace:
        return gather(values, self.heading, axis=-1)

    def by_number(self, values: PerPlace) -> WithSlacks:
        return gather(values, self.places, axis=-1)

    def reduced(self, gradient: WithSlacks) -> PerNonbasic:
        """A linear function's reduced cost in each nonbasic variable, as the basic ones follow."""
        own, basic = xp.split(self.by_place(gradient), [self.width])
        return own + basic @ self.tableau

    def spread(self, moves: PerNonbasic) -> WithSlacks:
        """How every variable moves when the nonbasic ones do."""
        return self.by_number(xp.append(moves, self.tableau @ moves))

    def exchange(self, row: Scalar, column: Scalar, happens: Flag) -> Exchange:
        leaving = pick(self.tableau, row)
        pivot = xp.where(happens, pick(leaving, column), 1)
        entering = xp.where(xp.arange(self.width, dtype=xp.int32) == column, 1, -leaving) / pivot
        on_row = (xp.arange(len(self.tableau), dtype=xp.int32) == row) & happens
        shares = xp.where(on_row, 1, pick(self.tableau, column, axis=1))
        # With these stored, the tableau can be rewritten where it lies.
        return stored(Exchange(row, column, happens, xp.where(happens, entering, 0), shares))

    def after(self, exchange: Exchange) -> "Basis":
        """The rank-one update."""
        on_row = exchange.marks(exchange.row, len(self.tableau))
        on_column = exchange.marks(exchange.column, self.width)
        tableau = xp.where(on_row[:, None] | on_column, 0, self.tableau) + exchange.shares[:, None] * exchange.entering

        row_place = exchange.row + self.width
        moved = xp.where(self.places == row_place, exchange.column, self.places)
        moved = xp.where(self.places == exchange.column, row_place, moved)
        places = xp.where(exchange.happens, moved, self.places)
        inverse = xp.abs(pick(exchange.entering, exchange.column))
        age = xp.where((inverse > _EXTREME) | (inverse < 1 / _EXTREME), _GREAT_AGE, self.age + 1)
        return Basis(tableau, exchange.swapped(self.heading), places, xp.where(exchange.happens, age, self.age))


def with_new_rows(basis: Basis, matrix: Array, rows: np.ndarray) -> Basis:
    """The same basis for a matrix that differs in a few rows. It is outdated where that would lose digits."""
    height, width = matrix.shape

    def replace_row(basis: Basis, row: Scalar) -> tuple[Basis, None]:
        form = basis.reduced(xp.pad(pick(matrix, row), (0, height)))
        place = pick(basis.places, width + row)
        is_own_column = xp.arange(width, dtype=xp.int32) == place
        is_own_row = xp.arange(height, dtype=xp.int32) == place - width

        # A nonbasic slack is eliminated, and the new one takes its column.
        pivot = xp.sum(xp.where(is_own_column, form, 0))
        is_unsafe = (place < width) & ~(xp.abs(pivot) > _LEAST_ROW_PIVOT * xp.max(xp.abs(form)))
        change = (is_own_column - form) / xp.where((place < width) & ~is_unsafe, pivot, xp.inf)
        tableau = basis.tableau + pick(basis.tableau, xp.minimum(place, width - 1), axis=1)[:, None] * change
        tableau = xp.where(is_own_row[:, None], form, tableau)
        return replace(basis, tableau=tableau, age=basis.age + 1).outdated(is_unsafe), None

    if len(rows) > _MOST_NEW_ROWS * height:
        return basis.outdated(xp.array(True))
    return scan(replace_row, basis, xp.asarray(rows, xp.int32))[0]


class _Factorising(NamedTuple):
    basis: Basis
    column_ranks: PerNonbasic  # of the variables that may yet enter
    row_ranks: PerBasic  # of the slacks that may yet leave, and inf for the others


def factorise_basis(matrix: Array, ranks: WithSlacks, least_pivot: float = SAFE_PIVOT) -> Basis:
    """The basis of the highest-ranking variables, by Gauss-Jordan elimination with partial pivoting.

    Ranks are flags, or whole numbers from 0. The slacks leave from the lowest up, each for the highest variable that
    can take its place. A variable that would make the basis singular stays nonbasic, so any ranks give a true basis.
    """
    height, width = matrix.shape
    column_ranks, row_ranks = xp.split(1.0 * ranks, [width])
    highest = xp.max(column_ranks)

    def replace_next(state: _Factorising) -> _Factorising:
        row = best_of(highest - state.row_ranks).at
        sizes = xp.abs(pick(state.basis.tableau, row))
        may_enter = (state.column_ranks > pick(state.row_ranks, row)) & (sizes > least_pivot)
        column = best_of(xp.where(may_enter, state.column_ranks + sizes / (1 + sizes), 0))
        exchange = state.basis.exchange(row, column.at, column.score > 0)
        return _Factorising(
            state.basis.after(exchange),
            column_ranks=xp.where(exchange.marks(column.at, width), 0, state.column_ranks),
            row_ranks=xp.where(xp.arange(height, dtype=xp.int32) == row, xp.inf, state.row_ranks),
        )

    start = _Factorising(Basis.of_slacks(matrix), column_ranks, row_ranks)
    end = loop_of_short_steps(lambda state: xp.any(state.row_ranks < highest), replace_next, start)
    return replace(end.basis, age=xp.int32(0))


# A basis, with a value and two bounds at each of its places.


LEAST_PIVOT = 1e-9  # a smaller entry may be rounding alone, and counts as none

_VALUES = 0
_LOWER = 1
_UPPER = 2
_LINES = np.arange(3)[:, None]


@pytree
class BasicSolution:
    """A nonbasic variable is usually on a bound, but may lie between them."""

    basis: Basis
    values_and_bounds: Array  # [3, places], in one array so that a pivot rewrites them at once

    @property
    def values(self) -> PerPlace:
        return self.values_and_bounds[_VALUES]

    @property
    def lower(self) -> PerPlace:
        return self.values_and_bounds[_LOWER]

    @property
    def upper(self) -> PerPlace:
        return self.values_and_bounds[_UPPER]

    @property
    def can_rise(self) -> PerNonbasic:
        return (self.values < self.upper)[: self.basis.width]

    @property
    def can_fall(self) -> PerNonbasic:
        return (self.values > self.lower)[: self.basis.width]

    @property
    def excess(self) -> PerBasic:
        """How far each basic variable is outside its bounds, or minus how far inside."""
        return xp.maximum(self.lower - self.values, self.values - self.upper)[self.basis.width :]

    def can_move(self, direction: PerNonbasic) -> PerNonbasic:
        return xp.where(direction > 0, self.can_rise, self.can_fall)

    def marks(self, place: Scalar, is_wanted: Flag) -> PerPlace:
        return (xp.arange(len(self.values), dtype=xp.int32) == place) & is_wanted

    def with_values(self, values: PerPlace) -> "BasicSolution":
        return replace(self, values_and_bounds=xp.where(_LINES == _VALUES, values, self.values_and_bounds))

    def with_nonbasic_values(self, values: PerNonbasic) -> "BasicSolution":
        return self.with_values(xp.append(values, self.basis.tableau @ values))

    def holding(self, is_held: PerPlace) -> "BasicSolution":
        """With some variables fixed where they are."""
        return replace(self, values_and_bounds=xp.where(is_held, self.values, self.values_and_bounds))

    def widened(self, is_stretched: PerPlace) -> "BasicSolution":
        """With some variables' bounds stretched to their values."""
        is_passed = xp.where(
            _LINES == _LOWER, self.values < self.values_and_bounds, self.values > self.values_and_bounds
        )
        return replace(self, values_and_bounds=xp.where(is_stretched & is_passed, self.values, self.values_and_bounds))

    def after(self, exchange: Exchange) -> "BasicSolution":
        return BasicSolution(self.basis.after(exchange), exchange.swapped(self.values_and_bounds))


# A stage in standard form: how its variables and slacks enter a tableau, and how a result is read from one.


FINEST = 1e-13  # a variable that is this close to a bound is on it

_LEAST_COST = 1e-12
_CANCELLED_COST = 1e-14  # of the largest: what is left where costs of that size cancel
_FARTHEST_BOUND = 1e3  # a variable is not sent to one that is farther, which would cost the others their digits


class StandardForm:
    """The bounds of variables and slacks, by number."""

    def __init__(self, stage: Stage) -> None:
        box = stage.box
        self.functions = stage.functions
        self.width = len(box.lower)
        self.height = len(box.row_lower)
        self.lower = xp.append(box.lower, box.row_lower)
        self.upper = xp.append(box.upper, box.row_upper)
        # A curve's optimum is often between its bounds, where its variable should stay.
        self.curved = slice(0) if stage.functions.linear_objective else stage.functions.curved_variables

    def padded(self, gradient: PerVariable) -> WithSlacks:
        """A gradient, with zeros for the rows."""
        return xp.pad(gradient, (0, self.height))

    def basic_solution(
        self, basis: Basis, values: WithSlacks, reduced_costs: PerNonbasic, tolerance: Scalar | float
    ) -> BasicSolution:
        """Each nonbasic variable is put within its bounds and, if it is then on neither, on the one that pays."""
        basic = BasicSolution(basis, basis.by_place(xp.stack([values, self.lower, self.upper])))
        nonbasic = slice(self.width)
        lower = basic.lower[nonbasic]
        upper = basic.upper[nonbasic]
        at = _snapped(basic.values[nonbasic], lower, upper, tolerance)
        at = xp.where(xp.isinf(at), xp.clip(0, lower, upper), at)

        numbers = basis.heading[nonbasic]
        is_straight = (numbers < (self.curved.start or 0)) | (numbers >= self.curved.stop)
        wall = xp.where(reduced_costs > 0, lower, upper)
        pays = (xp.abs(reduced_costs) > _LEAST_COST) & (xp.abs(wall - at) < _FARTHEST_BOUND)
        jumps = pays & (at > lower) & (at < upper) & is_straight
        return basic.with_nonbasic_values(xp.where(jumps, wall, at))

    def polished(self, basis: Basis, values: WithSlacks) -> WithSlacks:
        """Take a step of iterative refinement against the true matrix, and put what is nearly on a bound on it."""
        point = values[: self.width]
        errors = values - xp.append(point, self.functions.rows(point))
        refined = values + basis.spread(basis.by_place(errors)[: self.width])
        return _snapped(refined, self.lower, self.upper, FINEST)

    def result(self, values: WithSlacks, costs: WithSlacks, status: Scalar, steps: Scalar, noise: Scalar) -> Result:
        """Hand over a point, with its reduced `costs` cleared of noise. Those of a conflict are its ray."""
        is_ray = status == Status.INFEASIBLE
        sizes = xp.abs(costs)
        least = xp.where(is_ray, _LEAST_COST, xp.maximum(noise, _CANCELLED_COST * xp.max(sizes)))
        costs = xp.where(sizes > least, costs, 0)
        return Result(
            point=values[: self.width],
            multipliers=-costs[self.width :],
            reduced_gradient=costs[: self.width],
            noise=noise,
            is_ray=is_ray,
            status=status,
            steps=steps,
        )


def _snapped(values: WithSlacks, lower: WithSlacks, upper: WithSlacks, tolerance: Scalar | float) -> WithSlacks:
    return xp.where(values <= lower + tolerance, lower, xp.where(values >= upper - tolerance, upper, values))
