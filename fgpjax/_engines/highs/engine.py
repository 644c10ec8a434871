"""One attempt by HiGHS: hand it the problem on the host, and take back what it proposes."""

import math
from typing import NamedTuple

import jax
import numpy as np

from ..._base.arrays import Flag, Scalar
from ..._base.backend import in_numpy, xp
from ..._base.indexing import at
from ..._base.interrupts import away_from_signals
from ..._base.status import Status
from ..._base.trees import assemble
from ..._certify.bounds import Evidence, Searched
from ..._jax.callbacks import call_host
from ..._problem.levels import Stages
from ..._problem.record import Problem
from ..._problem.stage import Result
from ..attempt import Attempt, Guess, LevelOptima, SearchLimits
from ..search.nodes import Node, Space
from ..settings import PROVING_GAP, Highs
from ..simplex.start import cost_noise
from .clock import Clock
from .instance import borrowed_instance
from .levels import LevelSolver, keeping_value
from .nodes import root_node, with_room_at
from .piecewise import PiecewiseTerms
from .search import MipSearch
from .task import Bounds, Domain, LevelResult, Proposal, Task

_NOISE = 0.1  # of the tolerance: a smaller scaled multiplier counts as none
_LEAST_NOISE = 1e-11


def attempt_by_highs(
    stages: Stages, guess: Guess, limits: SearchLimits, skip: Flag, seconds: Scalar, settings: Highs
) -> Attempt:
    """`seconds` are those that earlier attempts took."""
    problem = stages.problem
    space = Space(stages) if problem.needs_search else None
    scaling = stages.scaling
    box = problem.presolved.box
    rows = Bounds(box.row_lower - scaling.spare, box.row_upper + scaling.spare)
    task = assemble(
        Task,
        problem=problem,
        region=Domain(Bounds(box.lower, box.upper), rows, box.cones),
        implied=_implied(problem, space),
        rounding=problem.presolved.rounding,
        origin=scaling.origin,
        scale=scaling.scale,
        unit=scaling.unit,
        tolerance=limits.effort.tolerance,
        noise=xp.maximum(_LEAST_NOISE, xp.maximum(_NOISE * limits.effort.tolerance, cost_noise(problem))),
        optimality_tol=limits.optimality_tol * scaling.unit,
        guess=guess.points,
        is_basic=guess.is_basic,
        seconds=seconds,
        skip=skip,
        settings=settings,
    )
    proposal = call_host(propose, _shapes(task), task)
    by_level = proposal.by_level
    results = Result(
        point=stages.scaled(by_level.point),
        multipliers=by_level.multipliers / stages.multiplier_units,
        reduced_gradient=by_level.reduced * stages.scale / scaling.unit[:, None],
        noise=xp.zeros(problem.levels),
        is_ray=by_level.status == Status.INFEASIBLE,
        status=by_level.status,
        steps=xp.zeros_like(by_level.status),
    )
    points = stages.unscaled(results.point)
    searched = Searched(proposal.bounds, points) if task.searches else None
    is_solved = (by_level.status == Status.SOLVED)[:, None]
    is_basic = None if guess.is_basic is None else proposal.is_basic
    return Attempt(
        evidence=Evidence(by_level.status[-1], points[-1], points, by_level.multipliers, searched),
        scaling=scaling,
        optima=LevelOptima(results, None if space is None else _nodes(space, by_level.decisions)),
        guess=Guess(xp.where(is_solved, points, xp.nan), xp.where(is_solved, by_level.multipliers, xp.nan), is_basic),
        steps=proposal.steps,
        nodes=proposal.nodes,
        seconds=proposal.seconds,
    )


def _implied(problem: Problem, space: Space | None) -> Bounds:
    implied = problem.presolved.implied
    if space is not None:
        whole = space.integers
        implied = jax.tree.map(lambda own, root: at(own)[whole].set(root[: len(whole)]), implied, space.root)
    return Bounds(implied.lower, implied.upper)


def _shapes(task: Task) -> Proposal:
    height, width = task.problem.height, task.problem.width
    levels = task.problem.levels
    decisions = len(task.integers) + int(task.problem.options.sum())

    def like(*shape: int, dtype: type = np.float64) -> np.ndarray:
        return np.broadcast_to(np.zeros((), dtype), shape)

    by_level = LevelResult(
        like(levels, width),
        like(levels, height),
        like(levels, width),
        like(levels, dtype=np.int32),
        like(levels, decisions),
    )
    count = like(dtype=np.int32)
    return Proposal(by_level, like(levels), like(width + height, dtype=bool), steps=count, nodes=count, seconds=like())


def _nodes(space: Space, decisions: jax.Array) -> Node:
    """Each level's decisions as the default search states them, for the derivative. A curve keeps its whole range."""
    whole, options = xp.split(decisions, [len(space.integers)], axis=1)
    choice = np.repeat(np.arange(len(space.options)), space.options)
    within = np.arange(len(choice)) - np.searchsorted(choice, choice)
    chosen = at(xp.zeros((len(decisions), len(space.options))))[:, choice].add(options * within)
    curves = slice(len(space.integers), len(space.variables))

    def ends(root: jax.Array) -> jax.Array:
        return xp.hstack([whole, xp.tile(root[curves], (len(decisions), 1)), chosen])

    return jax.tree.map(ends, space.root)


# On the host.


_MOST_COUNTED = 2**28  # so that all the attempts' counts fit in 32 bits


def propose(task: Task) -> Proposal:
    levels = task.problem.levels
    settings = task.settings
    with Clock(settings.time_limit, float(task.seconds), levels) as clock, in_numpy():
        by_level, bounds, is_basic = away_from_signals(lambda: _solve(task, clock), clock.abandon)
    by_level += by_level[-1:] * (levels - len(by_level))
    is_content = task.searches and settings.gap > PROVING_GAP and by_level[-1].status == Status.SOLVED
    return Proposal(
        by_level=LevelResult(*map(np.array, zip(*by_level, strict=True))),
        bounds=np.pad(bounds, (0, levels - len(bounds)), constant_values=math.inf),
        is_basic=np.zeros(task.problem.width + task.problem.height, bool) if is_basic is None else is_basic,
        steps=min(clock.steps, _MOST_COUNTED),
        nodes=min(clock.nodes, _MOST_COUNTED),
        seconds=math.inf if is_content or not clock.left else clock.seconds,
    )


class _Reached(NamedTuple):
    """As far as the levels got."""

    by_level: list[LevelResult]
    bounds: np.ndarray = np.zeros(0)
    is_basic: np.ndarray | None = None


def _solve(task: Task, clock: Clock) -> _Reached:
    if task.skip:
        return _Reached([_failure(task, Status.INVALID_INPUT)])
    if not np.isfinite(task.entries.values).all():
        return _Reached([_failure(task, Status.NON_FINITE)])
    with borrowed_instance() as instance, instance.using_threads(task.settings.threads):
        solver = LevelSolver(instance, clock, PiecewiseTerms(task))
        if not task.searches:
            exact = solver.solve(range(task.problem.levels), task.region, np.zeros(0), task.guess)
            return _Reached(exact.by_level, is_basic=exact.is_basic)
        reached = _search(solver, task.region)
        # A conflict counts only if rounding to 32 bits cannot explain it.
        if reached.by_level[-1].status == Status.INFEASIBLE and task.rounding.any():
            return _search(solver, with_room_at(task, task.region, task.origin))
        return reached


def _search(solver: LevelSolver, region: Domain) -> _Reached:
    """With slack, each level needs the exact value of the one before, and so its own tree."""
    task = solver.task
    numbers = list(range(task.problem.levels))
    known = _guessed_decisions(task)
    near = task.guess[-1]
    by_level: list[LevelResult] = []
    bounds = np.full(len(numbers), math.inf)
    for levels in [numbers] if task.problem.slack is None else [[level] for level in numbers]:
        best, bounds[levels] = MipSearch(solver, levels, region).search(known, near)
        if best is None:
            has_none = not by_level and bounds[0] == -math.inf
            status = Status.INFEASIBLE if has_none else Status.NOT_CONVERGED
            return _Reached([*by_level, _failure(task, status)], bounds)
        by_level += best.by_level
        known = best.by_level[-1].decisions
        near = best.by_level[-1].point
        region = keeping_value(task, region, levels[-1], best.values[levels[-1]])
    return _Reached(by_level, bounds)


def _guessed_decisions(task: Task) -> np.ndarray | None:
    """Those of a warm start, if it gives them all."""
    whole = np.round(task.guess[-1][task.integers])
    is_usable = len(whole) and not len(task.problem.options) and np.isfinite(whole).all()
    return root_node(task).clip(whole) if is_usable else None


def _failure(task: Task, status: Status) -> LevelResult:
    height, width = task.problem.height, task.problem.width
    decisions = root_node(task).clip(0)
    return LevelResult(task.region.variables.clip(task.origin), np.zeros(height), np.zeros(width), status, decisions)
