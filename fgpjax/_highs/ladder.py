"""Solve levels in turn under fixed decisions, each among the optima of those before.

A level is locked as in `_formulation/locks.py`, which the derivative replays: what it has a price on stays put.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.arrays import Numbers
from .._base.backend import xp
from .._base.status import Status
from .._base.trees import replace
from .._formulation.locks import BACKSTOP
from .._solver.cones import Cones
from .bends import Bends
from .clock import Clock
from .instance import Ending, Instance
from .level import LevelSolver, Solved
from .task import Bounds, Region, Rung, Task


class Climb(NamedTuple):
    rungs: list[Rung]
    values: np.ndarray  # of every level, at the last rung
    is_basic: np.ndarray | None
    is_exact: bool  # every level was solved to its end, or the first was refuted

    @property
    def status(self) -> Status:
        return Status(int(self.rungs[-1].status))


def climb(
    instance: Instance,
    clock: Clock,
    bends: Bends,
    levels: Sequence[int],
    region: Region,
    decisions: np.ndarray,
    near: np.ndarray,
) -> Climb:
    """The region is that of the decisions. `near` has a point for each level, or NaN for where the last ended."""
    task = bends.task
    solver = LevelSolver(instance, clock, bends)
    point = task.origin.copy()
    point[bends.variables] = region.variables.upper[bends.variables]
    rungs: list[Rung] = []
    is_exact = True
    for level in levels:
        clock.level = clock.level if task.form.searches else level
        solved = solver.solve(level, region, np.where(np.isnan(near[level]), point, near[level]))
        is_refuted = solved.ending == Ending.INFEASIBLE and not rungs
        is_exact &= solved.is_settled and (solved.ending == Ending.OPTIMAL or is_refuted)
        if rungs and not solved.has_plan:
            break
        point = solved.point
        rungs.append(Rung(point, solved.multipliers, solved.reduced, solved.status, decisions))
        if solved.ending != Ending.OPTIMAL:
            break
        region = _locked(bends, region, level, solved)
    rungs += [_idle(rungs[-1])] * (len(levels) - len(rungs))
    is_basic = solver.last_basis() if solved.ending == Ending.OPTIMAL else None
    return Climb(rungs, bends.values(point), is_basic, is_exact)


def _idle(last: Rung) -> Rung:
    """A level that is left where the one before ended. With no prices, its gap is its whole range."""
    return last._replace(multipliers=np.zeros_like(last.multipliers), reduced=np.zeros_like(last.reduced))


def _locked(bends: Bends, region: Region, level: int, solved: Solved) -> Region:
    task = bends.task
    region = keeping_value(task, region, level, bends.values(solved.point)[level])
    if task.slack is not None and (task.slack[level] > 0 or task.form.searches):
        return region
    variables = region.variables.fixed((solved.reduced != 0) | solved.is_held, solved.point)
    walls = np.where(solved.multipliers > 0, region.rows.upper, region.rows.lower)
    is_priced = (solved.multipliers != 0) & np.isfinite(walls)
    if (cones := region.cones) is not None:
        is_priced &= ~cones.rows.mask(len(walls))
        sizes = task.scale[cones.rows.spreads]
        cones = _locked_cones(cones, bends.rows_at(solved.point), solved.multipliers, sizes)
    return Region(variables, region.rows.fixed(is_priced, walls), cones)


def _locked_cones(cones: Cones, values: Numbers, multipliers: Numbers, sizes: Numbers) -> Cones:
    """As the rows stay on their walls, the apexes stay where they are."""
    return replace(cones.locked(xp.asarray(values), xp.asarray(multipliers), noise=0.0, sizes=sizes), apex=cones.apex)


def keeping_value(task: Task, region: Region, level: int, value: float) -> Region:
    """Keep a level's value to within its slack, if the programme has rows for that."""
    first = task.form.first_value_row
    if first is None or level == len(task.gains) - 1:
        return region
    slack = 0.0 if task.slack is None else task.slack[level]
    lower = region.rows.lower.copy()
    lower[first + level] = value - (slack or BACKSTOP * task.unit[level])
    return region._replace(rows=Bounds(lower, region.rows.upper))
