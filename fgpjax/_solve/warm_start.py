"""Turn what the user gives as a warm start into a guess at each level, and carry one from period to period."""

import collections
import dataclasses
import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Numbers, PyTree
from .._base.backend import xp
from .._base.trees import ByValue, pytree, replace, static
from .._engines.attempt import Guess
from .._engines.settings import Solver
from .._jax.precision import packed_on_host, unpack
from .._jax.tracing import is_traced
from .._methods.method import Method
from .._model.alignment import Aligner
from .._model.labelled import labels_of
from .._model.labels import UNMATCHED
from .._model.model import Legend, Model
from .._model.naming import Names
from .._model.numbers import as_numbers, library_for, spread
from .._model.reuse import new_places
from .._reformulate.reformulation import Reformulation
from .inputs import DEFAULT_METHOD, DEFAULT_SOLVER, Outline, blank_guess, from_shapes, outline, prepare
from .solution import Solution


class InitialGuess(NamedTuple):
    """Both parts are always given, as NaN if need be, so that one compilation serves."""

    levels: Guess  # packed
    x: Numbers  # [the user's variables]

    def guess(self) -> Guess:
        """The guess at each level, or else the plan."""
        guess = unpack(self.levels)
        plain = xp.pad(self.x, (0, guess.points.shape[1] - len(self.x)), constant_values=xp.nan)
        return Guess(xp.where(xp.isnan(guess.points), plain, guess.points), guess.multipliers, guess.is_basic)


@dataclasses.dataclass(frozen=True, eq=False)
class _Shift(ByValue):
    """Where each of a problem's variables and rows takes its guess from."""

    variables: np.ndarray
    rows: np.ndarray


@pytree
class WarmStart:
    """A blank warm start, to begin the carry of a `scan`. `after` gives the next one, which has the same structure.

    It holds each level's plan, multipliers and basis. With a `horizon` they are all shifted as time passes, so that
    the next solve starts with the right constraints binding.

    Args:
        model: any model of the shape that will be solved.
        method: the method that it will be solved by.
        solver: and the solver.
        horizon: the number of periods in a receding horizon. Each array of variables, goals or constraints moves along
            its last axis of that length, or else of one more or less, and its last period is repeated.
        shift: how many periods pass from one solve to the next.

    Examples:
        >>> def build(demand):
        ...     return fgp.Model(fgp.Variable(3, upper=4), fgp.at_least(lambda x: x, demand, 0))
        >>> start = fgp.WarmStart(build([1.0, 5.0, 2.0]), horizon=3)
        >>> start = start.after(fgp.solve(build([1.0, 5.0, 2.0]), warm_start=start))
        >>> fgp.solve(build([5.0, 2.0, 2.0]), warm_start=start).x.tolist()
        [4.0, 2.0, 2.0]
    """

    _levels: Guess  # packed
    _shift: _Shift | None = static()

    def __init__(
        self,
        model: Model,
        method: Method = DEFAULT_METHOD,
        *,
        solver: Solver = DEFAULT_SOLVER,
        horizon: int | None = None,
        shift: int = 1,
    ) -> None:
        inputs = prepare(model, method, solver)
        size = outline(inputs, solver)
        moves = None
        if horizon is not None:
            _check_horizon(model._legend, horizon, shift)
            moves = from_shapes(inputs, solver, functools.partial(_shift, model._legend, size, horizon, shift))
        vars(self).update(_levels=_blank(size), _shift=moves)

    def after(self, solution: Solution) -> "WarmStart":
        """The warm start for the solve that follows this one. A level that failed leaves no plan or multipliers."""
        guess = solution._guess if isinstance(solution, Solution) else None
        if not (isinstance(guess, Guess) and _fits(guess, self._levels)):
            raise ValueError("`after` takes one result of `solve`, for the model, method and solver of this WarmStart.")
        if (shift := self._shift) is not None:
            places = np.append(shift.variables, len(shift.variables) + shift.rows)
            is_basic = None if guess.is_basic is None else guess.is_basic[places]
            guess = Guess(guess.points[:, shift.variables], guess.multipliers[:, shift.rows], is_basic)
        return replace(self, _levels=guess)


def _check_horizon(legend: Legend, horizon: int, shift: int) -> None:
    if not any(horizon in names.shape for names in legend.variables) or not isinstance(horizon, int | np.integer):
        shapes = [names.shape for names in legend.variables]
        raise ValueError(
            f"horizon is {horizon!r}. Give the length of an axis of the variables, whose shapes are {shapes}."
        )
    if not (isinstance(shift, int | np.integer) and 0 <= shift < horizon):
        raise ValueError(f"shift is {shift!r}. Give a whole number of periods, from 0 to under the horizon.")


def _shift(legend: Legend, size: Outline, horizon: int, shift: int, reformulation: Reformulation) -> _Shift:
    """A goal's own variables and rows move with it. Those that belong to no element stay."""
    of_variables = _later_elements(legend.variables, horizon, shift)
    of_expressions = _later_elements(legend.goals + legend.constraints, horizon, shift)
    variables = _follow_owners(reformulation.variable_owners, of_expressions)
    variables[: len(of_variables)] = of_variables
    rows = np.pad(reformulation.row_owners, (0, size.rows - reformulation.problem.height), constant_values=-1)
    return _Shift(variables, _follow_owners(rows, of_expressions))


def _later_elements(arrays: tuple[Names, ...], horizon: int, shift: int) -> np.ndarray:
    """For each element of some arrays laid end to end, the one that is `shift` periods later."""
    parts = []
    for names, end in zip(arrays, itertools.accumulate(map(len, arrays)), strict=True):
        numbers = np.arange(end - len(names), end).reshape(names.shape)
        misfits = [abs(length - horizon) for length in names.shape]
        if min(misfits, default=np.inf) <= 1:
            axis = -1 - int(np.argmin(misfits[::-1]))
            numbers = numbers.take(np.arange(names.shape[axis]) + shift, axis, mode="clip")
        parts.append(numbers.ravel())
    return np.concatenate(parts)


def _follow_owners(owners: np.ndarray, later: np.ndarray) -> np.ndarray:
    """For the nth item of each owner, the nth of the later owner, if that has one. An owner of -1 is none."""
    items = collections.defaultdict(list)
    for item, owner in enumerate(owners.tolist()):
        items[owner].append(item)
    sources = np.arange(len(owners))
    for owner, theirs in enumerate(later.tolist()):
        for own, source in zip(items[owner], items[theirs], strict=False):
            sources[own] = source
    return sources


def _blank(size: Outline) -> Guess:
    return jax.tree.map(packed_on_host, blank_guess(size))


def _fits(guess: Guess, blank: Guess) -> bool:
    return list(map(np.shape, jax.tree.leaves(guess))) == list(map(np.shape, jax.tree.leaves(blank)))


def read_warm_start(given: WarmStart | Solution | PyTree | None, legend: Legend, size: Outline) -> InitialGuess:
    nothing = InitialGuess(levels=_blank(size), x=np.full(sum(map(len, legend.variables)), np.nan))
    if given is None:
        return nothing
    if isinstance(given, WarmStart):
        if not _fits(given._levels, nothing.levels):
            raise ValueError("warm_start was made for a model of another shape, or for another method or solver.")
        return nothing._replace(levels=given._levels)
    if not isinstance(given, Solution):
        return nothing._replace(x=flat_plan(given, legend))
    if given._legend.variables != legend.variables:
        places = new_places(legend.variables, given._legend.variables)
        if np.any((places != UNMATCHED) & (places != np.arange(len(places)))):
            plan = flat_plan(given.x, given._legend)
            return nothing._replace(x=library_for(plan).where(places == UNMATCHED, np.nan, plan[places]))
    if isinstance(given._guess, Guess) and _shapes(given._guess) == _shapes(nothing.levels):
        guess = given._guess
        has_basis = size.keeps_basis and guess.is_basic is not None
        is_basic = guess.is_basic if has_basis else nothing.levels.is_basic
        return nothing._replace(levels=Guess(guess.points, guess.multipliers, is_basic))
    return nothing._replace(x=flat_plan(given.x, legend))


def _shapes(guess: Guess) -> tuple:
    return guess.points.shape, guess.multipliers.shape


def flat_plan(plan: PyTree, legend: Legend, what: str = "warm_start") -> Numbers:
    """Values in the structure of a model's variables, matched by label."""
    try:
        given = legend.structure.flatten_up_to(plan)
    except (ValueError, TypeError):
        given = []
    parts = [_aligned(part, names, what) for part, names in zip(given, legend.variables, strict=False)]
    fits = [part.shape for part in parts] == [names.shape for names in legend.variables]
    if not fits:
        raise ValueError(f"{what} does not have the shape of the model's variables. Give one `Solution`, or its `x`.")
    flat = [spread(part, part.shape) for part in parts]
    if is_traced(flat):
        return jnp.concatenate([jnp.asarray(part, float) for part in flat])
    return np.concatenate(flat, dtype=np.float64)


def _aligned(part: object, names: Names, what: str) -> Numbers:
    return Aligner(names.shape, names.known_axes).align(as_numbers(part, what), labels_of(part), what)
