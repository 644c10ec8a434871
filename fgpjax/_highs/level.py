"""Solve one level exactly, once every discrete decision is fixed.

That is one linear programme or, with curves or cones, one for each of some rounds. Each takes them as `Segments` and
`Fans` around the last round's plan, and gets several times closer.
"""

from typing import NamedTuple

import numpy as np

from .._base.status import Status
from .._formulation.curves import STRAIGHT
from .bends import Bends
from .clock import Clock
from .fans import Fans
from .instance import Ending, Instance, Model, Reply
from .scaling import Scaled, power_of_two
from .segments import Segments
from .sheet import Sheet
from .task import Region

_COST_ZOOM = 16.0  # so that a price which HiGHS overlooks is under the noise
_FINEST_TOLERANCE = 1e-10  # which HiGHS accepts
_RAY_NOISE = 1e-13  # of its largest entry
_MOST_ROUNDS = 80  # where 15 are usual


class Solved(NamedTuple):
    """In the user's units, with prices that are cleared of noise."""

    ending: Ending
    has_plan: bool
    point: np.ndarray  # with no plan, where a ray is to be judged
    multipliers: np.ndarray
    reduced: np.ndarray
    is_held: np.ndarray  # per variable: the position of a curve that counts and bends
    is_settled: bool  # a further round would change nothing

    @property
    def status(self) -> Status:
        if self.has_plan:
            return Status.SOLVED
        return Status.INFEASIBLE if self.ending == Ending.INFEASIBLE else Status.NOT_CONVERGED


class LevelSolver:
    """For levels that follow each other under the same decisions. Each starts from the basis of the one before."""

    def __init__(self, instance: Instance, clock: Clock, bends: Bends) -> None:
        self.instance = instance
        self.clock = clock
        self.bends = bends
        self.task = bends.task
        self.height, self.width = self.task.form.layout.shape
        self.scaled: Scaled | None = None

    def solve(self, level: int, region: Region, near: np.ndarray) -> Solved:
        near = region.variables.clip(near)
        fans = None if region.cones is None else Fans(self.task, region.cones, near)
        solved = self._round(level, region, near, fans)
        for _ in range(_MOST_ROUNDS):
            if solved.is_settled or solved.ending not in (Ending.OPTIMAL, Ending.INFEASIBLE):
                break
            latest = self._round(level, region, solved.point, fans)
            if latest.ending == Ending.OPTIMAL or not solved.has_plan:
                solved = latest
            elif fans is None or fans.is_settled:
                break
        return solved

    def _round(self, level: int, region: Region, near: np.ndarray, fans: Fans | None) -> Solved:
        sheet = Sheet.of(self.task, region)
        segments = Segments(sheet, self.bends, near)
        if fans is not None:
            fans.add_to(sheet)
        scaled = Scaled(sheet) if self.bends.count or fans or self.scaled is None else self.scaled
        gains = self.bends.gains_on(sheet, segments.heights)[level]
        unit = power_of_two(self.task.unit[level])
        reply = self._run(sheet, scaled, costs=-gains * scaled.scale * (_COST_ZOOM / unit))

        multipliers = self._prices(reply, sheet) * scaled.row_scale * unit
        reduced = sheet.entries.transposed_times(multipliers, sheet.width) - gains * (reply.ending == Ending.OPTIMAL)
        has_plan = reply.point is not None and reply.ending != Ending.INFEASIBLE
        point = scaled.located(np.zeros(sheet.width) if reply.point is None else reply.point, sheet.variables)
        point = point if has_plan else segments.least_broken(point, reduced)
        jet = self.bends.at(point[self.bends.variables])
        if fans is not None:
            multipliers = fans.with_true_prices(multipliers)
            fans.learn(reply.ending, point, multipliers)

        reduced = segments.with_true_slopes(reduced, jet, multipliers)
        is_pressed = np.where(reduced > 0, point <= sheet.variables.lower, point >= sheet.variables.upper)
        is_priced = is_pressed & (np.abs(reduced) * scaled.scale > self.task.noise * unit)
        is_held = np.zeros(self.width, bool)
        is_bent = np.abs(jet.curvature) >= STRAIGHT * np.abs(jet.slope)
        is_held[self.bends.variables[segments.count(multipliers) & is_bent]] = True
        return Solved(
            ending=reply.ending,
            has_plan=has_plan,
            point=point[: self.width],
            multipliers=multipliers[: self.height],
            reduced=np.where(is_priced, reduced, 0)[: self.width],
            is_held=is_held,
            is_settled=segments.are_true_at(point, jet, multipliers) and (fans is None or fans.is_settled),
        )

    def _prices(self, reply: Reply, sheet: Sheet) -> np.ndarray:
        """The multipliers in scaled units, or a ray whose largest entry is 1."""
        if reply.multipliers is None or not reply.multipliers.any():
            return np.zeros(sheet.height)
        if reply.ending == Ending.INFEASIBLE:
            prices, noise = reply.multipliers / np.max(np.abs(reply.multipliers)), _RAY_NOISE
        else:
            prices, noise = reply.multipliers / _COST_ZOOM, float(self.task.noise)
        return np.where(np.abs(prices) > noise, prices, 0)

    def _run(self, sheet: Sheet, scaled: Scaled, costs: np.ndarray) -> Reply:
        instance = self.instance
        is_first = self.scaled is None
        self.scaled = scaled
        if is_first:
            instance.forget()
        bounds = scaled.variables(sheet.variables), scaled.rows(sheet.rows)
        if not instance.load(Model(scaled.entries, *bounds, costs, scaled.is_whole)):
            return Reply(Ending.FAILED)
        if is_first:
            self._start_from_known_basis(sheet)
        tolerance = max(float(self.task.tolerance), _FINEST_TOLERANCE)
        # The clock does not stop the exact solve of a search's plan, which is what makes that a plan.
        return instance.solve(self.clock, tolerance, is_warm=not is_first, may_stop=not self.task.form.searches)

    def last_basis(self) -> np.ndarray | None:
        """Which of the programme's variables and rows are basic, if a later solve can use that."""
        if self.task.is_basic is None or self.instance.model is None:
            return None
        columns, rows = np.split(self.instance.basic_members(), [len(self.instance.model.costs)])
        return np.append(columns[: self.width], rows[: self.height])

    def _start_from_known_basis(self, sheet: Sheet) -> None:
        is_basic = self.task.is_basic
        if is_basic is None or not is_basic[: self.width].any():
            return
        columns = np.pad(is_basic[: self.width], (0, sheet.width - self.width))
        columns[self.width : self.width + self.bends.count] = True  # the heights, which are free
        rows = np.pad(is_basic[self.width :], (0, sheet.height - self.height))
        point = np.pad(self.task.guess[-1], (0, sheet.width - self.width))
        is_high = sheet.variables.upper - point < point - sheet.variables.lower
        self.instance.start_from(np.append(columns, rows), np.pad(is_high, (0, sheet.height)))
