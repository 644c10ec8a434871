"""Find the discrete decisions, level by level, with HiGHS's branch and cut.

HiGHS searches a relaxation: curves are envelopes, rows that it cannot resolve are left out, and it has its own
tolerances. So its plan is only a candidate, which `ladder` solves exactly. While the two disagree, the envelopes are
refined or the node is split, and HiGHS searches again. An ordinary linear model takes one search a level.

Invariant: no plan that ties with the best on the earlier levels beats the bounds of the closed and the open nodes.
"""

import math
from typing import NamedTuple

import numpy as np

from .._base.status import Status
from .._solver.highs_settings import PROVING_GAP
from .bends import Bends
from .choices import root_node, under_decisions
from .clock import Clock
from .envelopes import Envelopes
from .instance import Ending, Instance
from .ladder import Climb, climb
from .relaxation import Candidate, Question, Relaxation
from .splitting import breaks_fixed_row, culprit, split, split_on_an_option, with_room_at
from .task import Bounds, Region

_MOST_SEARCHES = 2_000  # in a level
_MOST_DOUBTS = 20  # splits of a node whose plan is sound, and whose bound is only a little too high

_AIM = 0.5  # of the gap, for HiGHS, which leaves the rest to the envelopes

# In ties.
_TIES_IN_A_GAP = 3.0  # where no proof is asked for, and so none of it need be kept in hand
_LEAST_GAP = 0.1
_ROOM = 1e-3  # under an earlier level's value
_OVERRATING = 0.1  # by all the envelopes together

_HOLDS = 1e-9  # a row of achievements that is short by less

# What a level may gain from that room and from HiGHS's tolerance, and give back in the exact solve.
_STRAIGHT_LEAK = 10.0  # ties
_CURVED_LEAK = 3e-4  # of its unit: a curve's optimum is flat, so its position is known to the root of the tolerance


class Findings(NamedTuple):
    best: Climb | None
    bounds: np.ndarray  # for each of its levels. With no plan, the first is minus infinity if none exists.


class _Node(NamedTuple):
    decisions: Bounds
    most: float


class _Trial(NamedTuple):
    exact: Climb | None  # if the decisions have a plan
    is_final: bool  # nothing better can be had under them


class _Visit(NamedTuple):
    """The bound at which a node is closed, or else the nodes that take its place."""

    most: float = -math.inf
    children: tuple[_Node, ...] = ()


class Tree:
    """The search of some levels, which follow each other with no slack."""

    def __init__(self, instance: Instance, clock: Clock, bends: Bends, levels: list[int], region: Region) -> None:
        self.instance = instance
        self.clock = clock
        self.bends = bends
        self.task = bends.task
        self.levels = levels
        self.region = region
        self.envelopes = Envelopes(bends, region.variables)
        self.relaxation = Relaxation(instance, clock, self.envelopes, region)
        self.best: Climb | None = None
        self.doubts = 0

    def search(self, known: np.ndarray | None, near: np.ndarray) -> Findings:
        """`known` decisions, with a point, are the first to be tried."""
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
        return Findings(self.best, bounds)

    def _search_level(self, level: int) -> float:
        nodes = [_Node(root_node(self.task), math.inf)]
        most = -math.inf  # of those that are closed
        for _ in range(_MOST_SEARCHES):
            if not (nodes and self.clock.left) or (most == math.inf and self.task.form.may_be_unbounded):
                break
            visit = self._visit(nodes.pop(), level)
            most = max(most, visit.most)
            nodes += visit.children
        return max([most, self._value(level), *(node.most for node in nodes)])

    def _visit(self, node: _Node, level: int) -> _Visit:
        if node.most <= self._value(level) + self._gap(level):
            return _Visit(node.most)
        candidate = self.relaxation.search(self._question(node, level))
        most = min(candidate.most, node.most)
        if candidate.ending == Ending.UNDECIDED and (parts := split_on_an_option(self.task, node.decisions)):
            return _Visit(children=tuple(_Node(part, most) for part in parts))  # which may give it a bound
        if candidate.point is None:
            return _Visit(most)
        decisions = node.decisions.clip(np.round(candidate.decisions))
        exact, is_final = self._try(decisions, candidate.point)
        if candidate.ending != Ending.OPTIMAL or most <= self._value(level) + self._gap(level):
            return _Visit(most)
        if self._refine(candidate, exact, level):
            return _Visit(children=(_Node(node.decisions, most),))

        if exact is not None and self._ties_before(exact, level):
            leak = max(0.0, candidate.value - exact.values[level])
            if leak <= self._most_leak(level):
                return _Visit(most - leak)
            self.doubts += 1
            if self.doubts > _MOST_DOUBTS and leak <= _CURVED_LEAK * self.task.unit[level]:
                return _Visit(most)
        chosen = culprit(self.task, self.region, node.decisions, candidate.point, candidate.decisions)
        if chosen is None:  # all is fixed
            return _Visit() if is_final else _Visit(most)
        self.relaxation.is_delicate = True
        return _Visit(children=tuple(_Node(part, most) for part in split(node.decisions, chosen, decisions[chosen])))

    def _question(self, node: _Node, level: int) -> Question:
        floors = {each: self._value(each) - _ROOM * self.task.ties[each] for each in range(self.levels[0], level)}
        known = None if self.best is None else self.best.rungs[-1]
        return Question(node.decisions, level, floors, _AIM * self._gap(level), known)

    # Values

    def _value(self, level: int) -> float:
        return -math.inf if self.best is None else self.best.values[level]

    def _gap(self, level: int) -> float:
        wish = self.task.form.settings.gap / PROVING_GAP
        return float(self.task.ties[level] * (wish * _TIES_IN_A_GAP if wish > 1 else max(wish, _LEAST_GAP)))

    def _most_leak(self, level: int) -> float:
        is_strict = np.ones(level, bool) if self.task.slack is None else self.task.slack[:level] == 0
        curves_anyway = self.bends.is_in_methods_row.any() or self.region.cones is not None
        if is_strict.any() and (self.bends.gains[:level][is_strict].any() or curves_anyway):
            return float(_CURVED_LEAK * self.task.unit[level])
        return float(_STRAIGHT_LEAK * self.task.ties[level])

    def _ties_before(self, exact: Climb, level: int) -> bool:
        earlier = range(self.levels[0], level)
        return all(exact.values[each] >= self._value(each) - self.task.ties[each] / 2 for each in earlier)

    def _beats_best(self, exact: Climb) -> bool:
        gains = np.array([exact.values[level] - self._value(level) for level in self.levels])
        is_clear = np.abs(gains) > self.task.ties[self.levels] / 2
        return bool(gains[np.argmax(is_clear)] > 0)

    # Exact solves

    def _try(self, decisions: np.ndarray, near: np.ndarray) -> _Trial:
        """Solve under some decisions, and keep the plan if it is the best so far."""
        task = self.task
        region = under_decisions(task, self.region, decisions)
        if breaks_fixed_row(task, region):
            return _Trial(None, is_final=True)
        starts = np.broadcast_to(near, task.gains.shape)
        exact = climb(self.instance, self.clock, self.bends, self.levels, region, decisions, starts)
        if exact.status == Status.INFEASIBLE:
            region = with_room_at(task, region, np.nan_to_num(near))
            exact = climb(self.instance, self.clock, self.bends, self.levels, region, decisions, starts)
        is_final = exact.is_exact and task.form.is_convex
        if exact.status != Status.SOLVED:
            return _Trial(None, is_final)
        if self._beats_best(exact):
            self.best = exact
        return _Trial(exact, is_final)

    # Envelopes and tangents

    def _refine(self, candidate: Candidate, exact: Climb | None, level: int) -> bool:
        """Refine those that the candidate gains from, there and where its exact solve ended. Say if any changed."""
        bends = self.bends
        assert candidate.point is not None
        excess = candidate.heights - bends.at(candidate.point[bends.variables]).value
        is_short = bends.rows_at(candidate.point) < self.region.rows.lower - _HOLDS
        is_in_short_row = bends.terms.transposed_times(1.0 * is_short, bends.count) > 0
        losses = (bends.gains * excess / self.task.ties[:, None])[self.levels[0] : level + 1]
        is_overrated = np.any(losses * bends.count > _OVERRATING, axis=0) | (is_in_short_row & (excess > 0))
        tangents = self.relaxation.tangents
        is_broken = np.zeros(0, bool) if tangents is None else tangents.are_broken(candidate.point)
        is_flattered = is_overrated.any() or is_broken.any()
        is_finer = bool(exact is not None and is_flattered and self._refine_around(exact, level))
        if tangents is not None:
            is_finer |= tangents.refine(candidate.point, is_broken, with_fan=exact is None)
        return self.envelopes.refine(candidate.point, is_overrated, with_fan=exact is None) or is_finer

    def _refine_around(self, exact: Climb, level: int) -> bool:
        matters = self.bends.gains[: level + 1].any(axis=0) | self.bends.is_in_methods_row
        point = exact.rungs[-1].point
        tangents = self.relaxation.tangents
        is_finer = tangents is not None and tangents.refine(point, is_wanted=True, with_fan=True)
        return self.envelopes.refine(point, matters, with_fan=True) or is_finer
