"""Solve levels exactly and in turn, each among the optima of those before, once every discrete decision is fixed.

A level is one linear programme or, with curves, atoms or cones, one for each of some rounds. Each takes them as
`Segments`, `AtomRounds` and `ConePolyhedra` around the last round's plan, and gets several times closer.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Either
from ..._base.status import Status
from ..._base.trees import replace
from ..._problem.optimal_face import BACKSTOP
from .atoms import AtomRounds
from .clock import Clock
from .cones import ConePolyhedra
from .instance import Ending, Instance, Reply
from .lp import LinearProgram, Scaled, power_of_two
from .piecewise import PiecewiseTerms, Segments
from .task import Bounds, Domain, LevelResult, Task

_COST_ZOOM = 16.0  # so that a multiplier which HiGHS overlooks is under the noise
_FINEST_TOLERANCE = 1e-10  # which HiGHS accepts
_RAY_NOISE = 1e-13  # of its largest entry
_MOST_ROUNDS = 80  # where 15 are usual


class LevelSolution(NamedTuple):
    """In the user's units, with duals that are cleared of noise."""

    ending: Ending
    has_plan: bool
    point: np.ndarray  # with no plan, where a ray is to be judged
    multipliers: np.ndarray
    reduced: np.ndarray
    is_held: np.ndarray  # per variable: the position of a curve that counts and is not straight
    is_settled: bool  # a further round would change nothing

    @property
    def status(self) -> Status:
        if self.has_plan:
            return Status.SOLVED
        return Status.INFEASIBLE if self.ending == Ending.INFEASIBLE else Status.NOT_CONVERGED


class ExactSolve(NamedTuple):
    by_level: list[LevelResult]
    values: np.ndarray  # of every level, at the last plan
    is_basic: np.ndarray | None
    is_exact: bool  # every level was solved to its end, or the first was refuted

    @property
    def status(self) -> Status:
        return Status(int(self.by_level[-1].status))


class LevelSolver:
    """Within one `solve`, each level starts from the basis of the one before."""

    def __init__(self, instance: Instance, clock: Clock, piecewise: PiecewiseTerms) -> None:
        self.instance = instance
        self.clock = clock
        self.piecewise = piecewise
        self.task = piecewise.task
        self.height = self.task.problem.height
        self.width = self.task.problem.width
        self.scaled: Scaled | None = None  # of the last round

    def solve(self, levels: Sequence[int], region: Domain, decisions: np.ndarray, near: np.ndarray) -> ExactSolve:
        """The region is that of the decisions. `near` has a point for each level, or NaN for where the last ended."""
        task = self.task
        piecewise = self.piecewise
        self.scaled = None
        point = task.origin.copy()
        point[piecewise.variables] = region.variables.upper[piecewise.variables]
        by_level: list[LevelResult] = []
        is_exact = True
        for level in levels:
            if not task.searches:
                self.clock.level = level
            solved = self._solve_level(level, region, np.where(np.isnan(near[level]), point, near[level]))
            is_refuted = solved.ending == Ending.INFEASIBLE and not by_level
            is_exact &= solved.is_settled and (solved.ending == Ending.OPTIMAL or is_refuted)
            if by_level and not solved.has_plan:
                break
            point = solved.point
            by_level.append(LevelResult(point, solved.multipliers, solved.reduced, solved.status, decisions))
            if solved.ending != Ending.OPTIMAL:
                break
            region = _on_optimal_face(piecewise, region, level, solved)
        by_level += [_idle(by_level[-1])] * (len(levels) - len(by_level))
        is_basic = self._last_basis() if solved.ending == Ending.OPTIMAL else None
        return ExactSolve(by_level, piecewise.values(point), is_basic, is_exact)

    def _solve_level(self, level: int, region: Domain, near: np.ndarray) -> LevelSolution:
        near = region.variables.clip(near)
        polyhedra = None if region.cones is None else ConePolyhedra(self.task, region.cones, near)
        atoms = AtomRounds(self.task, region, near) if self.task.functions.has_atoms else None
        solved = self._round(level, region, near, polyhedra, atoms)
        for _ in range(_MOST_ROUNDS):
            if solved.is_settled or solved.ending not in (Ending.OPTIMAL, Ending.INFEASIBLE):
                break
            latest = self._round(level, region, solved.point, polyhedra, atoms)
            if latest.ending == Ending.OPTIMAL or not solved.has_plan:
                solved = latest
            elif _are_settled(polyhedra, atoms):
                break
        return solved

    def _round(
        self, level: int, region: Domain, near: np.ndarray, polyhedra: ConePolyhedra | None, atoms: AtomRounds | None
    ) -> LevelSolution:
        lp = LinearProgram(self.task, region)
        segments = Segments(lp, self.piecewise, near)
        if atoms is not None:
            atoms.add_to(lp)
        if polyhedra is not None:
            polyhedra.add_to(lp)
        scaled = Scaled(lp) if self.piecewise.count or polyhedra or atoms or self.scaled is None else self.scaled
        gains = self.piecewise.gains_on(lp, segments.heights)[level]
        unit = power_of_two(self.task.unit[level])
        reply = self._run(lp, scaled, costs=-gains * scaled.scale * (_COST_ZOOM / unit))

        multipliers = self._multipliers(reply, lp) * scaled.row_scale * unit
        reduced = lp.entries.transposed_times(multipliers, lp.width) - gains * (reply.ending == Ending.OPTIMAL)
        has_plan = reply.point is not None and reply.ending != Ending.INFEASIBLE
        point = scaled.located(np.zeros(lp.width) if reply.point is None else reply.point, lp.variables)
        point = point if has_plan else segments.least_broken(point, reduced)
        jet = self.piecewise.at(point[self.piecewise.variables])
        if atoms is not None:
            point = point if has_plan else atoms.at_centres(point)
            atoms.learn(reply.ending, point, multipliers)
        if polyhedra is not None:
            multipliers = polyhedra.with_true_multipliers(multipliers)
            polyhedra.learn(reply.ending, point, multipliers)

        reduced = segments.with_true_slopes(reduced, jet, multipliers)
        is_pressed = np.where(reduced > 0, point <= lp.variables.lower, point >= lp.variables.upper)
        is_binding = is_pressed & (np.abs(reduced) * scaled.scale > self.task.noise * unit)
        is_held = np.zeros(self.width, bool)
        is_held[self.piecewise.variables[segments.count(multipliers) & jet.is_curved]] = True
        if (own := self.task.functions.atoms) is not None:
            is_held |= own.held_by(multipliers[: self.height])
        return LevelSolution(
            ending=reply.ending,
            has_plan=has_plan,
            point=point[: self.width],
            multipliers=multipliers[: self.height],
            reduced=np.where(is_binding, reduced, 0)[: self.width],
            is_held=is_held,
            is_settled=segments.are_true_at(point, jet, multipliers) and _are_settled(polyhedra, atoms),
        )

    def _multipliers(self, reply: Reply, lp: LinearProgram) -> np.ndarray:
        """The multipliers in scaled units, or a ray whose largest entry is 1."""
        if reply.multipliers is None or not reply.multipliers.any():
            return np.zeros(lp.height)
        if reply.ending == Ending.INFEASIBLE:
            duals, noise = reply.multipliers / np.max(np.abs(reply.multipliers)), _RAY_NOISE
        else:
            duals, noise = reply.multipliers / _COST_ZOOM, float(self.task.noise)
        return np.where(np.abs(duals) > noise, duals, 0)

    def _run(self, lp: LinearProgram, scaled: Scaled, costs: np.ndarray) -> Reply:
        instance = self.instance
        is_first = self.scaled is None
        self.scaled = scaled
        if is_first:
            instance.forget()
        if not instance.load(scaled.model(lp, costs)):
            return Reply(Ending.FAILED)
        if is_first:
            self._start_from_known_basis(lp)
        tolerance = max(float(self.task.tolerance), _FINEST_TOLERANCE)
        # The clock does not stop the exact solve of a search's plan, which is what makes that a plan.
        return instance.solve(self.clock, tolerance, is_warm=not is_first, may_stop=not self.task.searches)

    def _last_basis(self) -> np.ndarray | None:
        """Which of the problem's variables and rows are basic, if a later solve can use that."""
        if self.task.is_basic is None or self.instance.model is None:
            return None
        columns, rows = np.split(self.instance.basic_flags(), [len(self.instance.model.costs)])
        return np.append(columns[: self.width], rows[: self.height])

    def _start_from_known_basis(self, lp: LinearProgram) -> None:
        is_basic = self.task.is_basic
        if is_basic is None or not is_basic[: self.width].any():
            return
        columns = np.pad(is_basic[: self.width], (0, lp.width - self.width))
        columns[self.width : self.width + self.piecewise.count] = True  # the heights, which are free
        rows = np.pad(is_basic[self.width :], (0, lp.height - self.height))
        point = np.pad(self.task.guess[-1], (0, lp.width - self.width))
        is_high = lp.variables.upper - point < point - lp.variables.lower
        self.instance.start_from(np.append(columns, rows), np.pad(is_high, (0, lp.height)))


def _are_settled(*parts: ConePolyhedra | AtomRounds | None) -> bool:
    return all(each is None or each.is_settled for each in parts)


def _idle(last: LevelResult) -> LevelResult:
    """A level that is left where the one before ended. With no duals, its gap is its whole range."""
    return last._replace(multipliers=np.zeros_like(last.multipliers), reduced=np.zeros_like(last.reduced))


def _on_optimal_face(piecewise: PiecewiseTerms, region: Domain, level: int, solved: LevelSolution) -> Domain:
    """It is fixed as in `_problem/optimal_face.py`, which the derivative replays."""
    task = piecewise.task
    value = piecewise.values(solved.point)[level]
    region = keeping_value(task, region, level, value)
    if task.problem.slack is not None and (task.problem.slack_at(value)[level] > 0 or task.searches):
        return region
    variables = region.variables.fixed((solved.reduced != 0) | solved.is_held, solved.point)
    walls: Either = np.where(solved.multipliers > 0, region.rows.upper, region.rows.lower)
    is_binding = (solved.multipliers != 0) & np.isfinite(walls)
    if (cones := region.cones) is not None:
        is_binding &= ~cones.rows.mask(len(walls))
        sizes = task.scale[cones.rows.spreads]
        held = cones.on_optimal_face(piecewise.rows_at(solved.point), solved.multipliers, noise=0.0, sizes=sizes)
        cones = replace(held, apex=cones.apex)  # as the rows stay on their bounds
    return Domain(variables, region.rows.fixed(is_binding, walls), cones)


def keeping_value(task: Task, region: Domain, level: int, value: float) -> Domain:
    """Keep a level's value to within its slack, if the problem has rows for that."""
    first = task.problem.first_value_row
    if first is None or level == task.problem.levels - 1:
        return region
    slack = float(task.problem.slack_at(value)[level])
    lower = region.rows.lower.copy()
    lower[first + level] = value - (slack or BACKSTOP * task.unit[level])
    return region._replace(rows=Bounds(lower, region.rows.upper))
