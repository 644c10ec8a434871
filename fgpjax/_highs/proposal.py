"""One attempt at all of a programme's levels."""

import math
from typing import NamedTuple

import numpy as np

from .._base.backend import in_numpy
from .._base.interrupts import away_from_signals
from .._base.status import Status
from .._solver.highs_settings import PROVING_GAP
from .bends import Bends
from .choices import root_node
from .clock import Clock
from .instance import Instance, borrowed_instance
from .ladder import climb, keeping_value
from .splitting import with_room_at
from .task import Proposal, Region, Rung, Task
from .tree import Tree

_MOST_COUNTED = 2**28  # so that all the attempts' counts fit in 32 bits


def propose(task: Task) -> Proposal:
    levels = len(task.gains)
    settings = task.form.settings
    with Clock(settings.time_limit, float(task.seconds), levels) as clock, in_numpy():
        rungs, bounds, is_basic = away_from_signals(lambda: _solve(task, clock), clock.abandon)
    rungs += rungs[-1:] * (levels - len(rungs))
    is_content = task.form.searches and settings.gap > PROVING_GAP and rungs[-1].status == Status.SOLVED
    return Proposal(
        rungs=Rung(*map(np.array, zip(*rungs, strict=True))),
        bounds=np.pad(bounds, (0, levels - len(bounds)), constant_values=math.inf),
        is_basic=np.zeros(sum(task.form.layout.shape), bool) if is_basic is None else is_basic,
        steps=min(clock.steps, _MOST_COUNTED),
        nodes=min(clock.nodes, _MOST_COUNTED),
        seconds=math.inf if is_content or not clock.left else clock.seconds,
    )


class _Solved(NamedTuple):
    """As far as the levels got."""

    rungs: list[Rung]
    bounds: np.ndarray = np.zeros(0)
    is_basic: np.ndarray | None = None


def _solve(task: Task, clock: Clock) -> _Solved:
    if task.skip:
        return _Solved([_failure(task, Status.INVALID_INPUT)])
    if not np.isfinite(task.entries).all():
        return _Solved([_failure(task, Status.NON_FINITE)])
    with borrowed_instance() as instance, instance.using_threads(task.form.settings.threads):
        if task.form.searches:
            return _search_forgivingly(instance, clock, Bends(task))
        exact = climb(instance, clock, Bends(task), range(len(task.gains)), task.region, np.zeros(0), task.guess)
        return _Solved(exact.rungs, is_basic=exact.is_basic)


def _search_forgivingly(instance: Instance, clock: Clock, bends: Bends) -> _Solved:
    """A conflict counts only if rounding to 32 bits cannot explain it."""
    task = bends.task
    solved = _search(instance, clock, bends, task.region)
    if solved.rungs[-1].status == Status.INFEASIBLE and task.rounding.any():
        return _search(instance, clock, bends, with_room_at(task, task.region, task.origin))
    return solved


def _search(instance: Instance, clock: Clock, bends: Bends, region: Region) -> _Solved:
    """With slack, each level needs the exact value of the one before, and so its own tree."""
    task = bends.task
    numbers = list(range(len(task.gains)))
    known, near = _guessed(task)
    rungs: list[Rung] = []
    bounds = np.full(len(numbers), math.inf)
    for levels in [numbers] if task.slack is None else [[level] for level in numbers]:
        best, bounds[levels] = Tree(instance, clock, bends, levels, region).search(known, near)
        if best is None:
            has_none = not rungs and bounds[0] == -math.inf
            return _Solved([*rungs, _failure(task, Status.INFEASIBLE if has_none else Status.NOT_CONVERGED)], bounds)
        rungs += best.rungs
        known = best.rungs[-1].decisions
        near = best.rungs[-1].point
        region = keeping_value(task, region, levels[-1], best.values[levels[-1]])
    return _Solved(rungs, bounds)


def _guessed(task: Task) -> tuple[np.ndarray | None, np.ndarray]:
    """The decisions of a warm start, if it gives them all, and its point."""
    point = task.guess[-1]
    whole = np.round(point[task.form.integers])
    is_usable = len(whole) and not len(task.form.options) and np.isfinite(whole).all()
    return (root_node(task).clip(whole) if is_usable else None), point


def _failure(task: Task, status: Status) -> Rung:
    height, width = task.form.layout.shape
    decisions = root_node(task).clip(0)
    return Rung(task.region.variables.clip(task.origin), np.zeros(height), np.zeros(width), status, decisions)
