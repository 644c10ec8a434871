"""One branch-and-bound tree for all the levels (after Land and Doig, 1960, and Falk and Soland, 1969, for curves).

A node solves its relaxation level by level, each on the optimal face of the last, and its bound is the vector of those
values. Vectors are compared first level first, so a node that ties with the best plan on one level
stays alive until a later one decides: separate tied optima all reach the next level.

Each turn of the loop solves one level of one node, and then descends to its next level, branches, or closes it.

Invariant: any plan that beats the best one by over the tolerance lies in the current node, in the pool, or in a node
that was lost, whose bound is remembered. So the best of those bounds holds whenever the loop stops.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax.tree_util import Partial

from ..._base.arrays import Flag, PerLevel, PerVariable, Scalar
from ..._base.backend import is_numpy, xp
from ..._base.status import Status
from ..._base.trees import choose, pytree, replace
from ..._jax.dispatch import run_engine, size_factor
from ..._problem.levels import Region, Stages
from ..attempt import SearchLimits
from ..simplex.tableau import Basis
from .branching import Brancher, Dive, Guide, PseudoCosts
from .nodes import Branch, Open, Pool, Space, beats, best_index, lead
from .relaxation import CurrentNode, Incumbent, Neighbour, NodeAction, NodeProcessor, NodeRelaxation
from .violations import Violations, children
from .watch import current_watch

# In NumPy: for one level of one node, and for each step of its solve.
_NODE_SECONDS = 2e-3
_PIVOT_SECONDS = 2e-4
_LAGRANGIAN_SECONDS = 2e-3


@pytree
class SearchResult:
    """The end of a search."""

    incumbent: Incumbent
    bound: PerLevel  # the best that any plan might reach: one tolerance above a proved plan
    status: Scalar
    steps: Scalar
    nodes: Scalar


@pytree
class _State:
    current: CurrentNode
    pool: Pool
    incumbent: Incumbent
    guide: Guide | None  # in a search for whole numbers
    last: Neighbour
    lost: PerLevel  # the best bound among nodes that could be neither solved nor stored
    met_non_finite: Flag
    is_done: Flag
    steps: Scalar
    nodes: Scalar


class _Children(NamedTuple):
    """A node, and its children if it branches."""

    whole: Open
    near: Open
    far: Open


class _Beginning(NamedTuple):
    start: PerVariable
    known: Incumbent | None
    basis: Basis | None
    skip: Flag


def search(
    space: Space,
    region: Region,
    levels: PerLevel,
    start: PerVariable,
    limits: SearchLimits,
    *,
    known: Incumbent | None,
    basis: Basis | None,
    skip: Flag,
) -> SearchResult:
    """Find the best plan within a region for the given levels, perhaps improving on a `known` one.

    With a `basis`, the nodes are solved by pivots, and otherwise by the augmented Lagrangian.
    """
    tree = _Tree(NodeProcessor(space, region, levels, limits), _Beginning(start, known, basis, skip))
    watch = current_watch.get() if is_numpy() else None
    return tree.outcome(run_engine(tree) if watch is None else watch.run(tree, tree.report))


def _rebuilt(stages: Stages, region: Region, levels: PerLevel, limits: SearchLimits) -> "_Tree":
    return _Tree(NodeProcessor(Space(stages), region, levels, limits), None)


class _Tree:
    """The engine of one search."""

    def __init__(self, processor: NodeProcessor, beginning: _Beginning | None) -> None:
        self.beginning = beginning  # None for one that only carries on from some state
        self.processor = processor
        self.space = processor.space
        self.optimality_tol = processor.optimality_tol
        self.nothing = xp.full(len(processor.levels), -xp.inf)
        self.brancher = Brancher(self.space) if len(self.space.integers) else None

    @property
    def recipe(self) -> Callable[[], "_Tree"]:
        processor = self.processor
        return Partial(_rebuilt, self.space.stages, processor.region, processor.levels, processor.limits)

    def is_running(self, state: _State) -> Flag:
        return ~state.is_done

    def may_pause(self, state: _State) -> Flag:
        """Within a node, its later levels have no bound but their ceilings, which would overstate the gap."""
        return state.current.depth == 0

    def seconds(self, old: _State, new: _State) -> float:
        problem = self.space.stages.problem
        entries = problem.height * problem.width
        step = _LAGRANGIAN_SECONDS if old.last.basis is None else _PIVOT_SECONDS * size_factor(entries)
        return _NODE_SECONDS * len(self.optimality_tol) * int(new.nodes - old.nodes) + step * int(new.steps - old.steps)

    def init(self) -> _State:
        assert self.beginning is not None
        start, known, basis, skip = self.beginning
        region = self.processor.region
        ceiling = self.processor.ceiling
        root = Open(self.space.root, ceiling, None if self.brancher is None else Branch.none())
        can_leak = len(ceiling) > 1 and self.brancher is not None
        duals = xp.zeros(len(start) + len(region.box.row_lower)) if can_leak else None
        costs = PseudoCosts.unknown(len(ceiling), len(self.space.integers))
        return _State(
            current=CurrentNode(*root, xp.int32(0), region, duals, is_uncut=xp.array(False)),
            pool=Pool.empty(self.space, root),
            incumbent=known or Incumbent(self.nothing, start, root.node),
            guide=None if self.brancher is None else Guide(costs, Dive.none(root)),
            last=Neighbour(start, xp.zeros_like(region.box.row_lower), basis, is_blank=xp.array(True)),
            lost=self.nothing,
            met_non_finite=xp.array(False),
            is_done=xp.asarray(skip),
            steps=xp.int32(0),
            nodes=xp.int32(0),
        )

    def step(self, state: _State) -> _State:
        processor = self.processor
        current = state.current
        relaxation = processor.relax(current, state.last, state.incumbent, skip=state.is_done)
        candidate = processor.appraise(current, relaxation)
        incumbent = processor.better_incumbent(state.incumbent, relaxation, candidate)
        choice = processor.decide(current, relaxation, candidate, incumbent)
        state = self.learn(replace(state, incumbent=incumbent), relaxation)
        starts_dive = self.is_dive_due(state, candidate.violations) & choice.branches
        split = self.split(state, relaxation, candidate.violations, starts_dive)
        moved = self.move(state, relaxation, choice, split, starts_dive)
        return self.record(moved, current, relaxation, choice)

    def learn(self, state: _State, relaxation: NodeRelaxation) -> _State:
        """Note what the node's split cost. A child that is closed has cost at least the way down to the best plan."""
        current = state.current
        if state.guide is None or current.branch is None:
            return state
        most = xp.where(relaxation.holds_no_plan, state.incumbent.values, relaxation.bound)[current.depth]
        is_known = relaxation.is_solved | relaxation.holds_no_plan
        costs = state.guide.costs.after(current.branch, current.depth, most, is_known)
        return replace(state, guide=replace(state.guide, costs=costs))

    def is_dive_due(self, state: _State, violations: Violations) -> Flag:
        if state.guide is None:
            return xp.array(False)
        dive = state.guide.dive
        return ~dive.is_on & (state.nodes >= dive.due) & ~state.pool.is_crowded & xp.any(violations.is_fractional)

    def split(self, state: _State, relaxation: NodeRelaxation, violations: Violations, starts_dive: Flag) -> _Children:
        current = state.current
        bound = relaxation.bound
        node = self.processor.tightened(current, relaxation, state.incumbent)
        if self.brancher is None or state.guide is None:
            near, far = children(self.space, node, violations.splits)
            return _Children(*(Open(each, bound, None) for each in (node, near, far)))
        whole = Open(node, bound, Branch.none())
        is_diving = state.guide.dive.is_on | starts_dive
        point = relaxation.result.point
        parts = self.brancher.children(whole, violations, point, current.depth, state.guide.costs, is_diving)
        return _Children(whole, *parts)

    def move(
        self, state: _State, relaxation: NodeRelaxation, choice: NodeAction, split: _Children, starts_dive: Flag
    ) -> _State:
        """Stay with the node, go on to its nearer child, try a dive's last sibling, or take a node from the pool."""
        old = state.current
        guide = state.guide
        was_diving = xp.array(False) if guide is None else guide.dive.is_on
        retries = xp.array(False) if guide is None else guide.dive.has_sibling & ~choice.stays & ~choice.branches
        goes_on = choice.stays | choice.branches | retries

        pool = state.pool.pruned(state.incumbent.values, self.optimality_tol)
        kept = choose(starts_dive, split.whole, split.far)
        pool, overflows = pool.push(kept, state.nodes, choice.branches & ~was_diving)
        pool, taken, has_taken = pool.pop(~goes_on, self.optimality_tol)
        taken = taken._replace(bound=xp.where(has_taken, taken.bound, self.nothing))
        following = choose(choice.branches, split.near, taken)
        following = choose(choice.stays, Open(old.node, relaxation.bound, old.branch), following)
        if guide is not None:
            following = choose(retries, guide.dive.sibling, following)
            is_diving = (was_diving | starts_dive) & goes_on
            has_plan = state.incumbent.values[0] > -xp.inf
            guide = replace(guide, dive=guide.dive.after(is_diving, choice, split.far, state.nodes, has_plan))

        current = CurrentNode(
            *following,
            depth=xp.where(choice.stays, old.depth + choice.descends, 0),
            region=choose(choice.repeats, old.region, self.processor.on_optimal_face(old, relaxation)),
            duals=self.processor.face_duals(old, relaxation, choice),
            is_uncut=choice.repeats,
        )
        is_loss = (choice.is_lost & ~was_diving) | overflows
        is_best_loss = is_loss & beats(relaxation.bound, state.lost, self.optimality_tol)
        lost = xp.where(is_best_loss, relaxation.bound, state.lost)
        is_done = ~(goes_on | has_taken)
        if self.space.stages.problem.may_be_unbounded:
            is_done = is_done | (lost[0] == xp.inf)  # no plan can then be proved
        return replace(state, current=current, pool=pool, guide=guide, lost=lost, is_done=is_done)

    def record(self, state: _State, worked_on: CurrentNode, relaxation: NodeRelaxation, choice: NodeAction) -> _State:
        """Count the work, and keep its answer for the next solve to start from."""
        result = relaxation.result
        last = state.last
        is_first = worked_on.depth == 0
        nodes = state.nodes + (is_first & ~worked_on.is_uncut)
        neighbour = Neighbour(
            point=xp.where(relaxation.is_solved | last.is_blank, result.point, last.point),
            multipliers=xp.where(is_first & relaxation.is_solved, result.multipliers, last.multipliers),
            basis=relaxation.basis,
            is_blank=xp.array(False),
        )
        return replace(
            state,
            last=neighbour,
            met_non_finite=state.met_non_finite | (result.status == Status.NON_FINITE),
            is_done=state.is_done | (~choice.stays & (nodes >= self.processor.limits.nodes)),
            steps=state.steps + result.steps,
            nodes=nodes,
        )

    def report(self, state: _State) -> tuple[int, float]:
        """The nodes so far, and the gap on the first level that is not proved."""
        leads = lead(self.outcome(state).bound - self.optimality_tol, state.incumbent.values, self.optimality_tol)
        return int(state.nodes), float(xp.abs(leads) @ self.space.stages.scaling.unit[self.processor.levels])

    def outcome(self, state: _State) -> SearchResult:
        incumbent = state.incumbent
        outside_pool = xp.stack([incumbent.values, state.current.bound, state.lost])
        bounds = xp.concatenate([outside_pool, state.pool.entries.bound])
        counts = xp.append(np.ones(len(outside_pool), bool), state.pool.is_used)
        bound = bounds[best_index(bounds, counts, self.optimality_tol)]
        is_open = beats(bound, incumbent.values, self.optimality_tol)
        bound = xp.where(is_open, bound, incumbent.values) + self.optimality_tol

        has_plan = incumbent.values[0] > -xp.inf
        failure = xp.where(state.met_non_finite, Status.NON_FINITE, Status.NOT_CONVERGED)
        failure = xp.where(bound[0] == -xp.inf, Status.INFEASIBLE, failure)
        return SearchResult(
            incumbent=replace(incumbent, point=xp.where(has_plan, incumbent.point, state.last.point)),
            bound=bound,
            status=xp.where(has_plan, Status.SOLVED, failure).astype(xp.int32),
            steps=state.steps,
            nodes=state.nodes,
        )
