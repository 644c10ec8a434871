"""How far one number of a linear programme can move before its optimal basis changes (Gal, 1979), through all levels.

A move `t` in a bound, a target, a limit or a goal's coefficient changes the problem by a matrix of rank one. That is
the same as moving some bounds by `t * q(x)`, for one affine `q`. So the plan and all reduced costs are linear in

    tau = t / (1 - t * feedback),

where `feedback` is how fast `q` itself moves with those bounds, and ratio tests on `tau` give the basis's interval. For
a bound, `q` is 1 and `tau` is `t`.
"""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Either
from .._base.trees import replace
from .._diff.basis import choose_basis
from .._engines.simplex.tableau import StandardForm
from .._problem.levels import Stages
from .._problem.record import Problem
from .._solve.driver import Found

_NO_COST = 1e-9  # a smaller scaled reduced cost is none
_NO_RATE = 1e-10  # of the largest
_RANK_ONE = 1e-9  # of the largest change: what a matrix of rank one may leave unexplained


class Perturbation(NamedTuple):
    """The bounds move by `t * (form @ x + constant)` times `lower` and `upper`, in the user's units."""

    lower: np.ndarray  # [variables + rows]
    upper: np.ndarray
    form: np.ndarray  # [variables]
    constant: float


def perturbation(before: Problem, after: Problem, move: float) -> Perturbation | None:
    """What a move has done to a problem, per unit. None if that is not of rank one, or is in the objectives."""
    matrix = (np.asarray(after.functions.linear.whole()) - np.asarray(before.functions.linear.whole())) / move
    old, new = _bounds(before), _bounds(after)
    is_finite = np.isfinite(old)
    lower, upper = bounds = (np.where(is_finite, new, 0) - np.where(is_finite, old, 0)) / move
    if not np.array_equal(before.gains, after.gains):
        return None
    if not matrix.any():
        return Perturbation(lower, upper, np.zeros(before.width), 1.0)

    row, column = np.unravel_index(np.argmax(np.abs(matrix)), matrix.shape)
    form = matrix[row] / matrix[row, column]
    shares = np.pad(-matrix[:, column], (before.width, 0))
    constant = bounds[np.argmax(is_finite[:, before.width + row]), before.width + row] / shares[before.width + row]
    unexplained = np.append(matrix + np.outer(shares[before.width :], form), is_finite * (bounds - shares * constant))
    if np.abs(unexplained).max() > _RANK_ONE * max(np.abs(matrix).max(), np.abs(bounds).max()):
        return None
    return Perturbation(shares, shares, form, float(constant))


def _bounds(problem: Problem) -> np.ndarray:
    box = problem.box
    return np.stack([np.append(box.lower, box.row_lower), np.append(box.upper, box.row_upper)])


class OptimalBasis:
    """That of a solved problem, in its scaled units. Variables are numbered as in a tableau, with the slacks last."""

    def __init__(self, problem: Problem, found: Found) -> None:
        assert found.attempt is not None
        self.scaling = replace(found.attempt.scaling, spare=np.zeros(problem.height))
        stages = Stages(problem, self.scaling)
        active = choose_basis(stages, found.attempt.optima.results)
        form = StandardForm(stages.objectives.stage)
        values = np.append(active.solution, form.functions.rows(active.solution))
        self.problem = problem
        self.basis = active.basis
        self.sides = np.asarray(active.sides)
        self.point = np.asarray(stages.located(active.solution))  # in the user's units
        self.units = np.append(self.scaling.scale, 1 / self.scaling.row_scale)
        self.gaps = np.maximum(np.append(values - form.lower, form.upper - values), 0)
        self.gains = np.asarray(stages.gains)
        costs = np.stack([self.basis.reduced(form.padded(gain)) for gain in stages.gains])
        self.costs = np.where(np.abs(costs) > _NO_COST, costs, 0)  # [levels, nonbasic]
        self.may_move = np.asarray(self.basis.by_place(form.lower < form.upper))[: problem.width]

    @property
    def is_dual_feasible(self) -> bool:
        """Whether the first level that prices each nonbasic variable holds it on its bound."""
        first = np.take_along_axis(self.costs, np.argmax(self.costs != 0, axis=0)[None], axis=0)[0]
        return bool(np.all(~self.may_move | (first == 0) | (np.sign(first) == self.sides)))


class Piece:
    """The optimum as a function of a move, while one basis holds."""

    def __init__(self, optimum: OptimalBasis, change: Perturbation) -> None:
        width = optimum.problem.width
        basis = optimum.basis
        self.optimum = optimum
        self.bound_rates = np.stack([change.lower, change.upper]) / optimum.units
        lower, upper = basis.by_place(self.bound_rates)[:, :width]
        following: Either = np.select([optimum.sides < 0, optimum.sides > 0], [lower, upper])
        self.motion = np.asarray(basis.spread(following))  # of every variable, per unit of `t * q`
        form = np.pad(change.form, (0, optimum.problem.height)) * optimum.units
        self.reduced_form = np.asarray(basis.reduced(form))
        self.feedback = float(_cleaned(self.motion) @ form)
        terms = np.append(change.form * optimum.point, change.constant)
        self.q = float(terms.sum()) * (abs(terms.sum()) > _NO_RATE * (np.abs(terms).sum() + np.abs(form).sum()))

    def at(self, move: float) -> tuple[np.ndarray, np.ndarray]:
        """The point and its slope, in the user's units."""
        optimum = self.optimum
        rate = self.q * (self.motion * optimum.units)[: len(optimum.point)]
        stretch = 1 / np.float64(1 - move * self.feedback)
        return optimum.point + move * stretch * rate, stretch**2 * rate

    def length(self, direction: float) -> float:
        """How long a move the basis allows, upward for 1 or downward for -1."""
        tau = min(self._primal_ratio(direction), self._dual_ratio(direction))
        if tau == 0:
            return 0.0
        inverse = 1 / tau + direction * self.feedback
        return 1 / inverse if inverse > _NO_RATE / tau else np.inf

    def _primal_ratio(self, direction: float) -> float:
        lower, upper = self.bound_rates
        rates = _cleaned(np.append(self.motion - lower, upper - self.motion), self.bound_rates)
        return _least_ratio(self.optimum.gaps, direction * self.q * rates)

    def _dual_ratio(self, direction: float) -> float:
        """For each nonbasic variable, the first level decides that prices it, now or after any move."""
        optimum = self.optimum
        motion = _cleaned(self.motion)[: optimum.problem.width]
        prices = optimum.gains @ motion
        prices = np.where(np.abs(prices) > _NO_COST * np.abs(self.motion).max(), prices, 0)
        rates = direction * np.outer(prices, _cleaned(self.reduced_form)) * optimum.may_move
        level = np.argmax((optimum.costs != 0) | (rates != 0), axis=0)[None]
        cost, rate = (np.take_along_axis(each, level, axis=0)[0] for each in (optimum.costs, rates))
        return _least_ratio(np.abs(cost), np.where(optimum.sides == 0, -np.abs(rate), optimum.sides * rate))


def _cleaned(rates: np.ndarray, beside: np.ndarray | float = 0.0) -> np.ndarray:
    return np.where(np.abs(rates) > _NO_RATE * max(np.abs(rates).max(), np.abs(beside).max()), rates, 0)


def _least_ratio(gaps: np.ndarray, rates: np.ndarray) -> float:
    """When the first gap closes."""
    closes = rates < 0
    times = gaps[closes] / -rates[closes]
    return float(times.min(initial=np.inf))
