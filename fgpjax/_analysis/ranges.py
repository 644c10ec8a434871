"""The ranges of one solved model's parameters and coefficients. Each is worked out when it is first asked for.

A range is walked from one active set to the next, for as long as the results carry on smoothly: a degenerate optimum
has many bases with the same slopes. In a linear programme each basis's end comes from `ranging`. In any other model it
is found by solving again, and bisection.
"""

import functools
import math
import pickle
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base.backend import xp
from .._base.status import Status
from .._base.trees import replace
from .._diff.kkt import touched_sides
from .._engines.settings import Solver
from .._methods.method import Method
from .._model.expressions import SparseAffine
from .._model.model import Model
from .._model.sparsity import Triplets
from .._model.variables import list_variables
from .._reformulate.reformulation import Reformulation
from .._solve.answer import measure_plainly
from .._solve.inputs import Inputs, NaturalSizes, outline, prepare
from .auxiliary import coefficients_of, known, linear_part, on_the_host, sizes_of, solve_table
from .parameters import Parameters, list_parameters
from .ranging import OptimalBasis, Perturbation, Piece, perturbation
from .slopes import NUDGE, jacobian_at, outputs_of, typical_changes

_MOST_DIGITS = 13  # of a range's ends, past which is rounding
_MOST_PIECES = 100  # on one side. A walk that stops there gives a range that is true, and too short.

# By how much results may differ and still carry on smoothly, as a share of their sizes.
_SAME_ON_A_BASIS = 1e-7
_SAME_AFTER_A_NUDGE = 1e-4  # for slopes
_NO_JUMP = 1e-6

# Bisection, in typical changes of the number that moves.
_FIRST_STEP = 0.03
_GROWTH = 8.0
_STRIDE = 0.1  # of the move so far
_ENDLESS = 1e6
_DIGITS = 1e-7
_NEARLY = 0.9
_NOISE = 1e-9  # of a gap: one that shrinks by less is not closing

_MOST_TO_BISECT = 30  # parameters, for a report to have their ranges without being asked


class _Optimum:
    """A solve, and what is read from it."""

    def __init__(self, inputs: Inputs, solver: Solver, move: float = 0.0) -> None:
        self.inputs = inputs
        self.move = move  # along a line
        self.solver = solver
        self.solved = solve_table(inputs, solver)
        self.ok = self.solved.status == Status.SOLVED

    @functools.cached_property
    def reformulation(self) -> Reformulation:
        return Reformulation(*self.inputs, self.solver)

    @functools.cached_property
    def basis(self) -> OptimalBasis:
        return OptimalBasis(self.reformulation.problem, self.solved.found)

    @functools.cached_property
    def _in_box(self) -> np.ndarray:
        """The values of the variables and the rows, their lower bounds, their upper bounds, and their scaling."""
        attempt = self.solved.found.attempt
        assert attempt is not None
        problem = self.reformulation.problem
        point = attempt.evidence.point
        box = problem.box
        of_variables = point, box.lower, box.upper, 1 / attempt.scaling.scale
        return np.hstack(
            [of_variables, (problem.functions.rows(point), box.row_lower, box.row_upper, attempt.scaling.row_scale)]
        )

    @functools.cached_property
    def active_set(self) -> bytes | None:
        """Which bounds the plan touches, and its whole numbers."""
        if not self.ok:
            return None
        values, lower, upper, per_unit = self._in_box
        touched = touched_sides(values * per_unit, lower * per_unit, upper * per_unit)
        whole = values[np.flatnonzero(self.reformulation.problem.integer)]
        return np.append(touched, np.round(whole) + 0.0).tobytes()

    @property
    def gaps(self) -> np.ndarray:
        """From each bound that is not touched, in the user's units, and else NaN."""
        values, lower, upper, per_unit = self._in_box
        is_free = touched_sides(values * per_unit, lower * per_unit, upper * per_unit) == 0
        return np.where(is_free, [values - lower, upper - values], np.nan)


class _Line(NamedTuple):
    """A parametric programme: the model as one of its numbers moves. A `nudge` just clears the tolerances."""

    inputs_at: Callable[[float], Inputs]
    solver: Solver
    value: float
    size: float  # a typical change
    room: tuple[float, float]  # its domain: how far it can fall and rise before the model is malformed
    column: int | None  # among the parameters, unless it is a coefficient

    def optimum_at(self, move: float) -> _Optimum:
        return _Optimum(self.inputs_at(move), self.solver, move)

    def nudge(self, move: float) -> float:
        return NUDGE * max(self.size, abs(move))


class Side(NamedTuple):
    """Just beside a parameter's value."""

    slopes: np.ndarray  # of each goal and then each level. They are NaN if there is no plan.
    jumps: bool


class Ranges:
    """Parameters are given by their columns in the report."""

    def __init__(self, model: Model, method: Method, solver: Solver, inputs: Inputs | None = None) -> None:
        self.arguments = model, method, solver
        self.solver = solver
        self.inputs = known(inputs or prepare(model, method, solver), "sensitivity")
        self.parameters = Parameters(list_parameters(model).places, ())
        variables = list_variables(model.variables).variables
        self.is_discrete = np.concatenate([each._is_whole | each._may_be_off.reshape(-1) for each in variables])
        self.found: dict[object, tuple[float, float]] = {}

    def __reduce__(self) -> tuple:
        """A report can be pickled even if its model cannot."""
        try:
            pickle.dumps(self.arguments)
        except (pickle.PicklingError, AttributeError, TypeError, ValueError):
            return type(None), ()
        return Ranges, self.arguments

    @functools.cached_property
    def listed(self) -> list[int]:
        """Every parameter, with an equality's two bounds as one."""
        return np.flatnonzero(~self.repeats_a_bound).tolist()

    @functools.cached_property
    @on_the_host()
    def repeats_a_bound(self) -> np.ndarray:
        return np.asarray(self.parameters.repeats_a_bound(self.inputs.table))

    @functools.cached_property
    def is_linear_programme(self) -> bool:
        size = outline(self.inputs, self.solver)
        return size.follows_basis and size.is_linear

    @property
    def are_quick(self) -> bool:
        """Whether a report's ranges take no more than some seconds."""
        is_small = len(self.parameters.places) <= _MOST_TO_BISECT and outline(self.inputs, self.solver).follows_basis
        return self.is_linear_programme or is_small

    def of_parameter(self, column: int) -> tuple[float, float]:
        if column not in self.found:
            self.found[column] = self._range(self._parameter_line(column))
        return self.found[column]

    def of_coefficient(self, goal: int, variable: int) -> tuple[float, float]:
        if (goal, variable) not in self.found:
            self.found[goal, variable] = self._range(self._coefficient_line(goal, variable))
        return self.found[goal, variable]

    @on_the_host()
    def has_kink(self, column: int) -> bool:
        line = self._parameter_line(column)
        if self.is_linear_programme:
            return min(abs(end - line.value) for end in self.of_parameter(column)) <= _DIGITS * line.size / 10
        return not all(self._is_smooth_between(line, self._base, beside) for beside in self._beside(line))

    @on_the_host()
    def sides(self, column: int) -> list[Side]:
        """Below and above."""
        line = self._parameter_line(column)
        start, slopes = self._results(self._base, column)
        sides = []
        for optimum in self._beside(line):
            if not optimum.ok:
                sides.append(Side(np.full_like(slopes, np.nan), jumps=False))
                continue
            end, own = self._results(optimum, column)
            # A slope that changes smoothly has moved on with the nudge, by as much as it does with another.
            further = line.optimum_at(2 * optimum.move)
            if further.ok and self._is_smooth_between(line, optimum, further):
                own = 2 * own - self._results(further, column)[1]
            sides.append(Side(own, jumps=not _agree(start + own * optimum.move, end, self._output_sizes, _NO_JUMP)))
        return sides

    # The lines

    @functools.cached_property
    def _base(self) -> _Optimum:
        return _Optimum(self.inputs, self.solver)

    @functools.cached_property
    def _typical_changes(self) -> tuple[np.ndarray, ...]:
        return tuple(map(np.asarray, typical_changes(self.inputs, self.solver, self.parameters)))

    @functools.cached_property
    def _output_sizes(self) -> np.ndarray:
        levels = len(measure_plainly(self.inputs, self._base.solved.found).objective)
        return np.pad(self._typical_changes[1], (0, levels - 1), mode="edge")

    @on_the_host()
    def _parameter_line(self, column: int) -> _Line:
        table = self.inputs.table
        is_own = np.arange(len(self.parameters.places)) == column

        def inputs_at(move: float) -> Inputs:
            return self.inputs._replace(table=self.parameters.shifted(table, move * is_own))

        below, above = (float(each[column]) for each in self.parameters.room(table))
        value = float(self.parameters.values_in(table)[column])
        return _Line(inputs_at, self.solver, value, float(self._typical_changes[0][column]), (below, above), column)

    @functools.cached_property
    def _sizes(self) -> NaturalSizes:
        sizes = sizes_of(self.inputs, self.solver)
        return sizes._replace(variables=xp.maximum(sizes.variables, np.abs(self._base.solved.x)))

    @on_the_host()
    def _coefficient_line(self, goal: int, variable: int) -> _Line:
        table = self.inputs.table
        part, coefficients = linear_part(table, goal), coefficients_of(table, goal)
        assert part is not None and coefficients is not None
        number, row, matrix = part

        def inputs_at(move: float) -> Inputs:
            entry = Triplets(np.array([row]), np.array([variable]), np.array([move]))
            moved = SparseAffine.of(Triplets.joined([matrix.triplets, entry]), matrix.pattern.shape, matrix.offset)
            expressions = (*table.expressions[:number], moved, *table.expressions[number + 1 :])
            return self.inputs._replace(table=replace(table, expressions=expressions))

        value = float(coefficients[variable])
        size = abs(value) or float(self._sizes.values[goal] / self._sizes.variables[variable])
        return _Line(inputs_at, self.solver, value, size, (np.inf, np.inf), None)

    @on_the_host()
    def _range(self, line: _Line) -> tuple[float, float]:
        change = None
        if not np.isfinite(line.value):
            return line.value, line.value
        if self.is_linear_programme and self._base.basis.is_dual_feasible:
            move = min(max(line.size, abs(line.value)), line.room[1] / 2)
            moved = Reformulation(*line.inputs_at(move), self.solver).problem
            change = perturbation(self._base.reformulation.problem, moved, move)
        walk = self._by_bisection if change is None else functools.partial(self._by_bases, change)
        below, above = line.room
        decimals = _MOST_DIGITS - math.ceil(math.log10(max(line.size, abs(line.value))))
        low, high = line.value - walk(line, -1.0, below), line.value + walk(line, 1.0, above)
        return min(round(float(low), decimals) + 0.0, line.value), max(round(float(high), decimals) + 0.0, line.value)

    # The walk in a linear programme

    def _by_bases(self, change: Perturbation, line: _Line, direction: float, room: float) -> float:
        """How long a move the slopes allow."""
        piece = Piece(self._base.basis, change)
        start = 0.0
        for _ in range(_MOST_PIECES):
            end = start + piece.length(direction)
            beyond = end + line.nudge(end)
            if beyond >= room:
                return min(end, room)
            optimum = line.optimum_at(direction * beyond)
            if not (optimum.ok and optimum.basis.is_dual_feasible):
                break
            following = Piece(optimum.basis, change)
            if not self._is_same_piece(line, piece.at(direction * (beyond - start)), following.at(0.0), beyond):
                break
            piece = following
            start = beyond
        return end

    def _is_same_piece(self, line: _Line, old: tuple, new: tuple, move: float) -> bool:
        """Each is a point and its slope. A coefficient is to keep the plan, and a parameter the goals and levels."""
        whole = self._base.reformulation
        problem = whole.problem
        watched = np.eye(problem.width)[: whole.plan_size]
        if line.column is not None:
            goals = np.eye(problem.width)[problem.count : problem.count + whole.lifting.goal_variables]
            watched = np.vstack([goals, problem.gains])
        sizes = np.abs(watched) @ self._base.basis.scaling.scale
        step = max(line.size, move)
        has_same_point = _agree(watched @ old[0], watched @ new[0], sizes, _SAME_ON_A_BASIS)
        return has_same_point and _agree(step * watched @ old[1], step * watched @ new[1], sizes, _SAME_ON_A_BASIS)

    # The walk in any other model

    def _by_bisection(self, line: _Line, direction: float, room: float) -> float:
        def optimum_at(move: float) -> _Optimum:
            return line.optimum_at(direction * move)

        last = min(room - line.nudge(0), _ENDLESS * line.size)
        end = 0.0
        before = self._base
        for _ in range(_MOST_PIECES):
            start = end + line.nudge(end)
            if start >= last:
                return room
            after = optimum_at(start)
            if not self._is_smooth_between(line, before, after):
                break
            # Where choices are searched and the plan moves, another choice may pay for a while, and then no more.
            may_return = outline(self.inputs, self.solver).searches and not _is_same_plan(before, after)
            end = _last_with(after, optimum_at, start, last, line.size, _STRIDE if may_return else np.inf)
            if end == last:
                return room
            before = optimum_at(max(start, end - line.nudge(end)))
        return end

    def _beside(self, line: _Line) -> list[_Optimum]:
        """Just below and above."""
        below, above = (min(line.nudge(0), room / 4) for room in line.room)
        return [line.optimum_at(-below), line.optimum_at(above)]

    def _is_smooth_between(self, line: _Line, before: _Optimum, after: _Optimum) -> bool:
        """Whether two optima that are a small move apart are on one smooth piece."""
        move = after.move - before.move
        if not (before.ok and after.ok) or after.active_set == before.active_set:
            return before.ok and after.ok
        if line.column is None:
            optima = line.optimum_at(before.move - move), before, after, line.optimum_at(after.move + move)
            slopes = np.diff([each.solved.x for each in optima], axis=0) * line.size / move
            return _agree(slopes[:-1], slopes[1:], np.asarray(self._sizes.variables), _SAME_AFTER_A_NUDGE)
        old, old_slopes = self._results(before, line.column)
        new, new_slopes = self._results(after, line.column)
        sizes = self._output_sizes
        has_same_slopes = _agree(line.size * old_slopes, line.size * new_slopes, sizes, _SAME_AFTER_A_NUDGE)
        return has_same_slopes and _agree(old + old_slopes * move, new, sizes, _NO_JUMP)

    def _results(self, optimum: _Optimum, column: int) -> tuple[np.ndarray, np.ndarray]:
        """The outputs, and their slopes in one parameter."""
        found = optimum.solved.found
        outputs = outputs_of(optimum.inputs.table, measure_plainly(optimum.inputs, found))
        jacobian = jacobian_at(optimum.inputs, found, self.solver, self.parameters)
        return np.asarray(outputs), np.asarray(jacobian)[:, column]


def _last_with(
    first: _Optimum, optimum_at: Callable[[float], _Optimum], start: float, last: float, size: float, stride: float
) -> float:
    """The longest move, up to `last`, that keeps the active set of the optimum at `start`.

    The secant method guesses where a gap closes. After a bad guess the step grows, until there is a bracket to halve.
    No step is longer than `stride` times the move so far.
    """
    inside = first
    end = np.inf
    step = _FIRST_STEP * size
    guess = np.inf
    while end - start > (width := _DIGITS * max(size, start)):
        if start - width < guess < min(end, last):
            move = max(guess - width / 2, start + _NEARLY * width)
        elif np.isfinite(end):
            move = (start + end) / 2
        else:
            move = min(start + step, last)
            step = min(step * _GROWTH, last)
        move = min(move, start + stride * max(start, _FIRST_STEP * size))
        optimum = optimum_at(move)
        if optimum.active_set != first.active_set:
            end = move
            guess = guess if end - start <= width else np.inf
        elif move == last:
            return last
        else:
            closing = inside.gaps - optimum.gaps
            steps_left = np.min((optimum.gaps / closing)[closing > _NOISE * optimum.gaps], initial=np.inf)
            guess = move + (move - start) * steps_left
            start, inside = move, optimum
    return guess if abs(guess - start) <= 2 * width else (start + end) / 2


def _is_same_plan(first: _Optimum, second: _Optimum) -> bool:
    return np.allclose(first.solved.x, second.solved.x, rtol=_NOISE, atol=0)


def _agree(first: np.ndarray, second: np.ndarray, sizes: np.ndarray, share: float) -> bool:
    return bool(np.all(np.abs(first - second) <= share * (sizes + np.abs(first))))
