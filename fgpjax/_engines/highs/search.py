"""Find the discrete decisions, level by level, with HiGHS's branch and cut.

HiGHS searches a relaxation: curves are envelopes, rows that it cannot resolve are left out, and it has its own
tolerances. So its plan is only a candidate, which `levels` solves exactly. While the two disagree, the envelopes are
refined or the node is split, and HiGHS searches again. An ordinary linear model takes one search a level.

Invariant: no plan that ties with the best on the earlier levels beats the bounds of the closed and the open nodes.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._base.status import Status
from ..settings import PROVING_GAP
from .atoms import AtomCuts
from .cones import OuterApproximation
from .instance import Aim, Ending, PartialStart, Reply
from .levels import ExactSolve, LevelSolver
from .lp import LinearProgram, Scaled, ScaledForSearch, power_of_two
from .nodes import (
    add_choices,
    breaks_fixed_row,
    culprit,
    largest_in_whole_rows,
    root_node,
    split,
    split_on_an_option,
    under_decisions,
    with_kinks_on_their_terms,
    with_room_at,
    with_room_in_whole_rows,
    within_node,
)
from .piecewise import Added, Envelopes
from .task import Bounds, Domain, LevelResult

# HiGHS's search is least reliable with its tolerance of 1e-6 made finer, so the model is enlarged instead.
_ZOOM = 128.0
_ZOOM_IF_ROUNDED = 2.0  # at which that tolerance forgives what rounding to 32 bits has done
_COST_ZOOM = 1024.0

# HiGHS can lose a whole branch over a plan that breaks a row by about its tolerance. Where that may happen, it searches
# again with a finer one. Its presolve can lose a branch with both: beside a huge coefficient, and beside the yes/no
# columns that we add for choices and chords. There it also searches without presolve, and so it does wherever that is
# cheap. The weakest bound counts.
_FINE_TOLERANCE = 1e-9
_HUGE = 1e5  # a whole number's coefficient, beside which 1 is near the usual tolerance
_CHEAP = 2_000_000  # a search's pivots times its matrix's entries: some hundredths of a second


class MipSolution(NamedTuple):
    ending: Ending
    most: float  # no plan in the node is better
    point: np.ndarray | None = None
    decisions: np.ndarray = np.zeros(0)  # as HiGHS has them, and so only nearly whole
    heights: np.ndarray = np.zeros(0)
    value: float = -math.inf
    atom_heights: np.ndarray = np.zeros(0)


class MipRelaxation:
    def __init__(self, solver: LevelSolver, region: Domain) -> None:
        self.instance = solver.instance
        self.clock = solver.clock
        self.task = solver.task
        self.envelopes = Envelopes(solver.piecewise, region.variables)
        self.region = region
        self.tangents = None if region.cones is None else OuterApproximation(self.task, region.cones)
        self.cuts = AtomCuts(self.task, region) if self.task.functions.has_atoms else None
        self.has_huge_coefficient = largest_in_whole_rows(self.task, region) >= _HUGE
        self.is_delicate = self.has_huge_coefficient

    def search(
        self, node: Bounds, level: int, floors: dict[int, float], gap: float, best: ExactSolve | None
    ) -> MipSolution:
        """The `floors` are on earlier levels."""
        task = self.task
        region = within_node(task, self.region, node)
        if breaks_fixed_row(task, region):
            return MipSolution(Ending.INFEASIBLE, -math.inf)
        lp = LinearProgram(task, with_room_in_whole_rows(task, region))
        if self.cuts is not None and best is not None:
            self.cuts.must_beat(best.by_level[-1].point, level)
        atom_heights = np.zeros(0, int) if self.cuts is None else self.cuts.add_to(lp)
        decisions = add_choices(lp, task, node)
        added = self.envelopes.add_to(lp)
        if self.tangents is not None:
            self.tangents.add_to(lp)
        gains = self.envelopes.piecewise.gains_on(lp, added.heights)
        for earlier, floor in floors.items():
            columns = np.flatnonzero(gains[earlier])
            lp.add_entries(lp.add_rows([floor], np.inf), columns, gains[earlier, columns])

        scaled = ScaledForSearch(lp, zoom=_ZOOM_IF_ROUNDED if task.rounding.any() else _ZOOM)
        seeks_any_plan = self.cuts is not None and self.cuts.lacks_a_ratio
        objective = gains[level] * (not seeks_any_plan)
        unit = float(power_of_two(task.unit[level])) / _COST_ZOOM
        if not self.instance.load(scaled.model(lp, costs=-objective * scaled.scale / unit)):
            return MipSolution(Ending.FAILED, math.inf)
        usual = Aim(gap / unit, unit, is_hard=bool(len(task.integers)))
        start = None if best is None else _start_at(best.by_level[-1], node, decisions, added, scaled)
        reply = self._run(usual, start, lp)

        most = objective @ scaled.origin - reply.least * unit
        if reply.point is None:
            return MipSolution(reply.ending, most)
        most = math.inf if seeks_any_plan else most
        point = scaled.located(reply.point, lp.variables)
        plan = point[: len(task.origin)]
        chosen = with_kinks_on_their_terms(task, lp, point, point[decisions], node)
        return MipSolution(
            reply.ending, most, plan, chosen, point[added.heights], objective @ point, point[atom_heights]
        )

    def _run(self, usual: Aim, start: PartialStart | None, lp: LinearProgram) -> Reply:
        """The reply with the weakest bound, and its own plan if it has one."""
        pivots = self.clock.steps
        first = self.instance.search(self.clock, usual, start)
        is_cheap = (self.clock.steps - pivots) * len(lp.entries.rows) <= _CHEAP
        has_added_binaries = np.count_nonzero(lp.is_whole) > len(self.task.integers)

        repeats = [(usual._replace(tolerance=_FINE_TOLERANCE), start)] if self.is_delicate else []
        if first.was_presolved and (self.has_huge_coefficient or has_added_binaries or is_cheap):
            found = start if first.point is None else PartialStart(np.arange(lp.width), first.point)
            repeats.append((usual._replace(presolves=False, is_hard=False), found))  # it has only to prove that plan

        replies = [first]
        for aim, own_start in repeats:
            if replies[-1].ending == Ending.STOPPED:
                break  # it proves nothing, and a search with no time left would wipe out its bound
            replies.append(self.instance.search(self.clock, aim, own_start))
        replies.sort(key=lambda reply: reply.least)
        plans = (reply.point for reply in replies if reply.point is not None)
        return replies[0]._replace(point=next(plans, None))


def _start_at(
    known: LevelResult, node: Bounds, decisions: np.ndarray, added: Added, scaled: Scaled
) -> PartialStart | None:
    """The known plan's decisions and gates, if it is in the node."""
    columns = np.append(decisions, added.gates)
    if not len(columns) or np.any(node.clip(known.decisions) != known.decisions):
        return None
    values = np.append(known.decisions, known.point[added.variables] >= added.thresholds)
    return PartialStart(columns, values - scaled.origin[columns])


_MOST_SEARCHES = 2_000  # in a level
_MOST_DOUBTS = 20  # splits of a node whose plan is sound, and whose bound is only a little too high

_AIM = 0.5  # of the gap, for HiGHS, which leaves the rest to the envelopes

# In optimality tolerances.
_TOLS_IN_A_GAP = 3.0  # where no proof is asked for, and so none of it need be kept in hand
_LEAST_GAP = 0.1
_ROOM = 1e-3  # under an earlier level's value
_OVERRATING = 0.1  # by all the envelopes together

_HOLDS = 1e-9  # a row of achievements that is short by less

# What a level may gain from that room and from HiGHS's tolerance, and give back in the exact solve.
_STRAIGHT_LEAK = 10.0  # optimality tolerances
_CURVED_LEAK = 3e-4  # of its unit: a curve's optimum is flat, so its position is known to the root of the tolerance


class _Node(NamedTuple):
    decisions: Bounds
    most: float


class _Trial(NamedTuple):
    exact: ExactSolve | None  # if the decisions have a plan
    is_final: bool  # nothing better can be had under them


class MipSearch:
    """The search of some levels, which follow each other with no slack."""

    def __init__(self, solver: LevelSolver, levels: list[int], region: Domain) -> None:
        self.solver = solver
        self.clock = solver.clock
        self.piecewise = solver.piecewise
        self.task = solver.task
        self.levels = levels
        self.region = region
        self.relaxation = MipRelaxation(solver, region)
        self.best: ExactSolve | None = None
        self.doubts = 0

    def search(self, known: np.ndarray | None, near: np.ndarray) -> tuple[ExactSolve | None, np.ndarray]:
        """The best plan, and a bound for each level. With no plan, the first is minus infinity if none exists.

        `known` decisions, with a point, are the first to be tried.
        """
        if known is not None:
            self._try(known, near)
        bounds = np.full(len(self.levels), math.inf)
        for number, level in enumerate(self.levels):
            self.clock.level = level
            if self.best is not None:
                self._refine_around(self.best, level)
            bounds[number] = self._search_level(level)
            if self.best is None:
                break
        return self.best, bounds

    def _search_level(self, level: int) -> float:
        nodes = [_Node(root_node(self.task), math.inf)]
        most = -math.inf  # of those that are closed
        for _ in range(_MOST_SEARCHES):
            if not (nodes and self.clock.left) or (most == math.inf and self.task.problem.may_be_unbounded):
                break
            bound, parts = self._visit(nodes.pop(), level)
            if parts:
                nodes += [_Node(part, bound) for part in parts]
            else:
                most = max(most, bound)
        return max([most, self._value(level), *(node.most for node in nodes)])

    def _visit(self, node: _Node, level: int) -> tuple[float, list[Bounds]]:
        """The node's bound, and the parts that take its place. With none, it is closed."""
        if node.most <= self._value(level) + self._gap(level):
            return node.most, []
        earlier = range(self.levels[0], level)
        floors = {each: self._value(each) - _ROOM * self.task.optimality_tol[each] for each in earlier}
        candidate = self.relaxation.search(node.decisions, level, floors, _AIM * self._gap(level), self.best)
        most = min(candidate.most, node.most)
        if candidate.ending == Ending.UNDECIDED and (parts := split_on_an_option(self.task, node.decisions)):
            return most, parts  # which may give it a bound
        if candidate.point is None:
            return most, []
        decisions = node.decisions.clip(np.round(candidate.decisions))
        old_best = self.best
        exact, is_final = self._try(decisions, candidate.point)
        if candidate.ending != Ending.OPTIMAL or most <= self._value(level) + self._gap(level):
            return most, []
        moves_ratios = self.best is not old_best and self.task.problem.floors is not None
        if self._refine(candidate, exact, level) or moves_ratios:
            return most, [node.decisions]

        if exact is not None and self._ties_before(exact, level):
            leak = max(0.0, candidate.value - exact.values[level])
            if leak <= self._most_leak(level):
                return most - leak, []
            self.doubts += 1
            if self.doubts > _MOST_DOUBTS and leak <= _CURVED_LEAK * self.task.unit[level]:
                return most, []
        chosen = culprit(self.task, self.region, node.decisions, candidate.point, candidate.decisions)
        if chosen is None:  # all is fixed
            return (-math.inf if is_final else most), []
        self.relaxation.is_delicate = True
        return most, split(node.decisions, chosen, decisions[chosen])

    # Values

    def _value(self, level: int) -> float:
        return -math.inf if self.best is None else self.best.values[level]

    def _gap(self, level: int) -> float:
        wish = self.task.settings.gap / PROVING_GAP
        return float(self.task.optimality_tol[level] * (wish * _TOLS_IN_A_GAP if wish > 1 else max(wish, _LEAST_GAP)))

    def _most_leak(self, level: int) -> float:
        is_strict = np.asarray(self.task.problem.slack_at(1.0))[:level] == 0
        curves_anyway = self.piecewise.is_in_methods_row.any() or self.region.cones is not None
        curves_anyway = curves_anyway or self.task.functions.has_atoms
        if is_strict.any() and (self.piecewise.gains[:level][is_strict].any() or curves_anyway):
            return float(_CURVED_LEAK * self.task.unit[level])
        return float(_STRAIGHT_LEAK * self.task.optimality_tol[level])

    def _ties_before(self, exact: ExactSolve, level: int) -> bool:
        earlier = range(self.levels[0], level)
        return all(exact.values[each] >= self._value(each) - self.task.optimality_tol[each] / 2 for each in earlier)

    def _beats_best(self, exact: ExactSolve) -> bool:
        gains = np.array([exact.values[level] - self._value(level) for level in self.levels])
        is_clear = np.abs(gains) > self.task.optimality_tol[self.levels] / 2
        return bool(gains[np.argmax(is_clear)] > 0)

    # Exact solves

    def _try(self, decisions: np.ndarray, near: np.ndarray) -> _Trial:
        """Solve under some decisions, and keep the plan if it is the best so far."""
        task = self.task
        region = under_decisions(task, self.region, decisions)
        if breaks_fixed_row(task, region):
            return _Trial(None, is_final=True)
        starts = np.broadcast_to(near, task.problem.gains.shape)
        exact = self.solver.solve(self.levels, region, decisions, starts)
        if exact.status == Status.INFEASIBLE:
            region = with_room_at(task, region, np.nan_to_num(near))
            exact = self.solver.solve(self.levels, region, decisions, starts)
        is_final = exact.is_exact and task.problem.curves_are_convex
        if exact.status != Status.SOLVED:
            return _Trial(None, is_final)
        if self._beats_best(exact):
            self.best = exact
        return _Trial(exact, is_final)

    # Envelopes and tangents

    def _refine(self, candidate: MipSolution, exact: ExactSolve | None, level: int) -> bool:
        """Refine those that the candidate gains from, there and where its exact solve ended. Say if any changed."""
        piecewise = self.piecewise
        assert candidate.point is not None
        excess = candidate.heights - piecewise.at(candidate.point[piecewise.variables]).value
        is_short = piecewise.rows_at(candidate.point) < self.region.rows.lower - _HOLDS
        is_in_short_row = piecewise.terms.transposed_times(1.0 * is_short, piecewise.count) > 0
        losses = (piecewise.gains * excess / self.task.optimality_tol[:, None])[self.levels[0] : level + 1]
        is_overrated = np.any(losses * piecewise.count > _OVERRATING, axis=0) | (is_in_short_row & (excess > 0))
        tangents = self.relaxation.tangents
        is_broken = np.zeros(0, bool) if tangents is None else tangents.are_broken(candidate.point)
        cuts = self.relaxation.cuts
        is_under = np.zeros(0, bool) if cuts is None else cuts.are_overrated(candidate.point, candidate.atom_heights)
        is_flattered = is_overrated.any() or is_broken.any() or is_under.any()
        is_finer = bool(exact is not None and is_flattered and self._refine_around(exact, level))
        for each, is_wanted in ((tangents, is_broken), (cuts, is_under)):
            is_finer |= each is not None and each.refine(candidate.point, is_wanted, with_neighbours=exact is None)
        return (
            self.relaxation.envelopes.refine(candidate.point, is_overrated, with_neighbours=exact is None) or is_finer
        )

    def _refine_around(self, exact: ExactSolve, level: int) -> bool:
        matters = self.piecewise.gains[: level + 1].any(axis=0) | self.piecewise.is_in_methods_row
        point = exact.by_level[-1].point
        is_finer = False
        for each in (self.relaxation.tangents, self.relaxation.cuts):
            is_finer |= each is not None and each.refine(point, is_wanted=True, with_neighbours=True)
        return self.relaxation.envelopes.refine(point, np.asarray(matters), with_neighbours=True) or is_finer
