"""One branch-and-bound tree for all the levels (after Land and Doig, 1960, and Falk and Soland, 1969, for curves).

A node solves its relaxation level by level, with the usual locks, and its bound is the vector of those
values. Vectors are compared first level first, so a node that ties with the best plan on one level
stays alive until a later one decides: separate tied optima all reach the next level.

Each turn of the loop solves one level of one node, and then descends to its next level, branches, or closes it.

Invariant: any plan that beats the best one by over a tie lies in the current node, in the pool, or in a node that
was lost, whose bound is remembered. So the best of those bounds holds whenever the loop stops.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import Flag, PerLevel, PerRow, PerVariable, Scalar
from .._base.status import Status
from .._base.trees import choose, pytree, replace
from .._formulation.departures import pivot_level
from .._formulation.locks import lock
from .._formulation.stages import Region, Stage
from .._jax.compilation import uneven_loop
from .._solver.pivoting.basis import Basis
from .._solver.problem import Effort, Result, Start
from .._solver.schedule import WARM_PENALTY, first_penalty
from .flaws import Flaws, children, find_flaws, with_a_split
from .leaks import leak, with_locks_of
from .nodes import Node, Space
from .pool import Pool
from .proofs import Proof, node_proof
from .ties import beats, best_index, lead
from .whole import solve_stage

_OVERRATING = 0.3  # of a tie's width: a relaxation this close to its true value is exact


@pytree
class Orders:
    """How to search, beside the solver's settings."""

    effort: Effort
    ties: PerLevel  # the scaled difference in value that counts as none
    nodes: Scalar  # the budget


@pytree
class Plan:
    """The best feasible point so far. Its values are minus infinity until there is one."""

    values: PerLevel
    point: PerVariable
    decisions: Node | None


@pytree
class Findings:
    """The end of a search."""

    plan: Plan
    bound: PerLevel  # the best that any plan might reach: a tie above a proved plan
    status: Scalar
    steps: Scalar
    nodes: Scalar


@pytree
class _Current:
    """The node that is being worked on."""

    node: Node
    bound: PerLevel
    depth: Scalar  # how many of its levels are done
    region: Region  # with their locks
    prices: Array | None  # `[variables + rows]`, of those locks, where they can leak
    is_uncut: Flag  # the level is being solved to its end, since stopping at the cutoff proved too little


@pytree
class _State:
    current: _Current
    pool: Pool
    plan: Plan
    lost: PerLevel  # the best bound among nodes that could be neither solved nor stored
    point: PerVariable  # where the next solve starts
    multipliers: PerRow  # of the last first level that was solved
    basis: Basis | None  # at which the last pivots ended, in a search by pivots
    met_non_finite: Flag
    is_done: Flag
    steps: Scalar
    nodes: Scalar


class _Relaxation(NamedTuple):
    """One level of the current node, solved."""

    base: Region  # the node's own, with no locks
    problem: Stage
    result: Result
    basis: Basis | None
    proof: Proof
    is_solved: Flag
    holds_no_plan: Flag
    is_doubtful: Flag  # its locks leak or its bound is blurred, and fixing more whole numbers may clear that up
    bound: PerLevel  # the node's, as now known


class _Candidate(NamedTuple):
    """A relaxation's solution, seen as a plan."""

    flaws: Flaws
    values: PerLevel
    is_exact: Flag  # nothing in the node is better


class _Choice(NamedTuple):
    """What to do with the current node. If nothing is chosen, it is closed."""

    descends: Flag
    repeats: Flag  # the same level, with no cutoff
    branches: Flag
    is_lost: Flag  # it may hold a better plan, and none of the above can find it

    @property
    def stays(self) -> Flag:
        return self.descends | self.repeats


def search(
    space: Space,
    region: Region,
    levels: PerLevel,
    start: PerVariable,
    orders: Orders,
    *,
    known: Plan | None,
    basis: Basis | None,
    skip: Flag,
) -> Findings:
    """Find the best plan within a region for the given levels, perhaps improving on a `known` one.

    With a `basis`, the nodes are solved by pivots, and otherwise by the augmented Lagrangian.
    """
    tree = _Tree(space, region, levels, orders)
    state = tree.initial(start, known, basis, skip)
    state = uneven_loop(lambda state: ~state.is_done, tree.turn, state, stride=1)
    return tree.findings(state)


class _Tree:
    """The steps of one search. Its levels are counted from 0, by `depth`."""

    def __init__(self, space: Space, region: Region, levels: PerLevel, orders: Orders) -> None:
        self.space = space
        self.stages = space.stages
        self.region = region
        self.levels = levels
        self.orders = orders
        self.ties = orders.ties[levels]
        self.depths = jnp.arange(len(levels))
        self.last = len(levels) - 1
        self.ceiling = space.stages.ceilings(region.box)[levels]
        self.nothing = jnp.full(len(levels), -jnp.inf)

    def turn(self, state: _State) -> _State:
        relaxation = self.relax(state)
        candidate = self.appraise(state.current, relaxation)
        plan = self.better_plan(state.plan, relaxation, candidate)
        choice = self.decide(state.current, relaxation, candidate, plan)
        near, far = children(self.space, self.tightened(state.current, relaxation, plan), candidate.flaws)
        moved = self.move(replace(state, plan=plan), relaxation, choice, near, far)
        return self.record(moved, state.current, relaxation, choice)

    def initial(self, start: PerVariable, known: Plan | None, basis: Basis | None, skip: Flag) -> _State:
        root = self.space.root
        can_leak = self.last > 0 and len(self.space.integers) > 0
        prices = jnp.zeros(len(start) + len(self.region.box.row_lower)) if can_leak else None
        return _State(
            current=_Current(root, self.ceiling, jnp.int32(0), self.region, prices, is_uncut=jnp.array(False)),
            pool=Pool.empty(self.space, len(self.levels)),
            plan=known or Plan(self.nothing, start, root),
            lost=self.nothing,
            point=start,
            multipliers=jnp.zeros_like(self.region.box.row_lower),
            basis=basis,
            met_non_finite=jnp.array(False),
            is_done=jnp.asarray(skip),
            steps=jnp.int32(0),
            nodes=jnp.int32(0),
        )

    def relax(self, state: _State) -> _Relaxation:
        """Solve the current level of the current node, starting from its neighbour's answer, and bound it."""
        current = state.current
        is_first = current.depth == 0
        base = self.space.restrict(self.region, current.node)
        region = choose(is_first, base, current.region)
        problem = self.stages.problem(self.levels[current.depth], region, self.space.relaxation(base.box))
        is_empty = base.box.is_empty
        result, basis = self.solve(state, problem, skip=is_empty | state.is_done)

        proof = node_proof(self.stages, problem, result)
        hidden = jnp.zeros(())
        if current.prices is not None:
            gains = jnp.append(-proof.slope, result.multipliers)
            hidden = leak(self.stages, base.box, current.prices, gains, self.ties[current.depth])
        most = jnp.minimum(current.bound[current.depth], proof.most + hidden)
        bound = jnp.where(self.depths < current.depth, current.bound, self.ceiling)
        bound = jnp.where(self.depths == current.depth, most, bound)
        return _Relaxation(
            base=base,
            problem=problem,
            result=proof.confirm(result),
            basis=basis,
            proof=proof,
            is_solved=(result.status == Status.SOLVED) & ~is_empty,
            holds_no_plan=is_empty | (is_first & proof.refutes),
            is_doubtful=((hidden > 0) | proof.is_blurred) & jnp.any(self.space.open_integers(current.node)),
            bound=bound,
        )

    def solve(self, state: _State, problem: Stage, *, skip: Flag) -> tuple[Result, Basis | None]:
        current = state.current
        is_first = current.depth == 0
        effort = self.orders.effort
        if state.basis is not None:
            level = self.levels[current.depth]
            return pivot_level(
                self.stages, level, problem, state.basis, state.point, effort, is_feasible=~is_first, skip=skip
            )
        penalty = jnp.where(state.nodes == 0, first_penalty(problem), WARM_PENALTY)
        start = Start(state.point, jnp.where(is_first, state.multipliers, 0), penalty)
        cutoff = self.cutoff(current, state.plan) if problem.convex else None
        return solve_stage(self.stages, problem, start, effort, skip=skip, cutoff=cutoff), None

    def cutoff(self, current: _Current, plan: Plan) -> Scalar:
        """The objective, to minimise, past which the node is of no use. It must win the last level, and tie others."""
        tie = self.ties[current.depth]
        cutoff = -plan.values[current.depth] + jnp.where(current.depth == self.last, -tie, tie)
        is_ahead = self.leads(current.bound, plan, before=current.depth)
        return jnp.where(is_ahead | current.is_uncut, jnp.inf, cutoff)

    def leads(self, bound: PerLevel, plan: Plan, *, before: Scalar) -> Flag:
        """Whether a bound beats the plan on the levels before some depth."""
        return beats(jnp.where(self.depths < before, bound, plan.values), plan.values, self.ties)

    def appraise(self, current: _Current, relaxation: _Relaxation) -> _Candidate:
        """See whether the relaxation's solution is a plan, and what it is worth."""
        depth = current.depth
        problem = relaxation.problem
        result = relaxation.result
        gains = jnp.where(self.depths <= depth, 1.0, 0) @ self.stages.curve_gains[self.levels]
        tolerance = _OVERRATING * jnp.min(self.ties)
        flaws = find_flaws(self.space, current.node, relaxation.base.box, problem, result, gains, tolerance)
        flaws = with_a_split(self.space, current.node, flaws, relaxation.is_doubtful)

        values = self.stages.values(result.point)[self.levels]
        if problem.convex:  # the solver's error must not pass for a better plan
            values = jnp.minimum(values + jnp.where(self.depths == depth, relaxation.proof.error, 0), relaxation.bound)
        # A relaxation with no flaws is the best of its node, and what earlier levels show beyond it is error.
        is_flawless = relaxation.is_solved & flaws.is_plan & ~flaws.can_split
        # But an overrated whole plan would shut out its equals, so it must reach the bound on every level.
        is_checked = (self.depths == depth) | (len(self.space.integers) > 0)
        reaches_bound = jnp.all((relaxation.bound - values <= self.ties) | ~is_checked)
        is_exact = is_flawless & (depth == self.last) & reaches_bound
        return _Candidate(flaws, jnp.where(is_exact, relaxation.bound, values), is_exact)

    def better_plan(self, plan: Plan, relaxation: _Relaxation, candidate: _Candidate) -> Plan:
        improves = relaxation.is_solved & candidate.flaws.is_plan & beats(candidate.values, plan.values, self.ties)
        # On tied levels the higher value stays the one to beat, so that ties cannot drift down.
        is_tied = jnp.cumsum(lead(candidate.values, plan.values, self.ties) != 0) == 0
        values = jnp.where(is_tied, jnp.maximum(candidate.values, plan.values), candidate.values)
        return choose(improves, Plan(values, relaxation.result.point, candidate.flaws.settled), plan)

    def decide(self, current: _Current, relaxation: _Relaxation, candidate: _Candidate, plan: Plan) -> _Choice:
        result = relaxation.result
        can_split = candidate.flaws.can_split
        is_alive = ~relaxation.holds_no_plan & ~candidate.is_exact & beats(relaxation.bound, plan.values, self.ties)
        # A flawed node that already leads must be split anyway, so its later levels can wait.
        must_split = can_split & self.leads(relaxation.bound, plan, before=current.depth + 1)
        must_split |= relaxation.is_doubtful
        descends = is_alive & relaxation.is_solved & (current.depth < self.last) & ~must_split
        was_cut_off = (result.status == Status.INFEASIBLE) & ~result.is_ray
        repeats = is_alive & was_cut_off & ~current.is_uncut
        leaves = is_alive & ~descends & ~repeats
        branches = leaves & can_split & (result.status != Status.NON_FINITE)
        return _Choice(descends, repeats, branches, is_lost=leaves & ~branches)

    def tightened(self, current: _Current, relaxation: _Relaxation, plan: Plan) -> Node:
        """The node without the values that its first level's reduced gradients price out."""
        if not relaxation.problem.convex:
            return current.node
        room = relaxation.proof.most - plan.values[0] + 2 * self.ties[0]
        applies = (current.depth == 0) & relaxation.is_solved & (room >= 0)
        return choose(applies, self.space.tighten(current.node, relaxation.result, room), current.node)

    def move(self, state: _State, relaxation: _Relaxation, choice: _Choice, near: Node, far: Node) -> _State:
        """Stay with the node, dive into its nearer child, or take another from the pool."""
        old = state.current
        bound = relaxation.bound
        goes_on = choice.stays | choice.branches
        pool = state.pool.pruned(state.plan.values, self.ties)
        pool, overflows = pool.push(far, bound, state.nodes, choice.branches)
        pool, taken = pool.pop(~goes_on, self.ties)
        current = _Current(
            node=choose(choice.stays, old.node, choose(choice.branches, near, taken.node)),
            bound=jnp.where(goes_on, bound, jnp.where(taken.exists, taken.bound, self.nothing)),
            depth=jnp.where(choice.stays, old.depth + choice.descends, 0),
            region=choose(choice.repeats, old.region, self.locked(old, relaxation)),
            prices=self.lock_prices(old, relaxation, choice),
            is_uncut=choice.repeats,
        )
        is_worst_loss = (choice.is_lost | overflows) & beats(bound, state.lost, self.ties)
        lost = jnp.where(is_worst_loss, bound, state.lost)
        return replace(state, current=current, pool=pool, lost=lost, is_done=~(goes_on | taken.exists))

    def locked(self, current: _Current, relaxation: _Relaxation) -> Region:
        """The region for the node's next level."""
        if self.last == 0:
            return relaxation.base
        result = relaxation.result
        return lock(self.stages, self.levels[current.depth], relaxation.problem, result, result.optimum)

    def lock_prices(self, current: _Current, relaxation: _Relaxation, choice: _Choice) -> Array | None:
        """Those of the next turn's locks. A new node has none."""
        if current.prices is None:
            return None
        deeper = with_locks_of(current.prices, relaxation.result, self.ties[current.depth])
        return jnp.select([choice.descends, choice.repeats], [deeper, current.prices], 0)

    def record(self, state: _State, worked_on: _Current, relaxation: _Relaxation, choice: _Choice) -> _State:
        """Count the work, and keep its answer for the next solve to start from."""
        result = relaxation.result
        is_first = worked_on.depth == 0
        nodes = state.nodes + (is_first & ~worked_on.is_uncut)
        return replace(
            state,
            point=jnp.where(relaxation.is_solved | (state.nodes == 0), result.point, state.point),
            multipliers=jnp.where(is_first & relaxation.is_solved, result.multipliers, state.multipliers),
            basis=relaxation.basis,
            met_non_finite=state.met_non_finite | (result.status == Status.NON_FINITE),
            is_done=state.is_done | (~choice.stays & (nodes >= self.orders.nodes)),
            steps=state.steps + result.steps,
            nodes=nodes,
        )

    def findings(self, state: _State) -> Findings:
        plan = state.plan
        outside_pool = jnp.stack([plan.values, state.current.bound, state.lost])
        bounds = jnp.concatenate([outside_pool, state.pool.bounds])
        counts = jnp.append(np.ones(len(outside_pool), bool), state.pool.is_used)
        bound = bounds[best_index(bounds, counts, self.ties)]
        bound = jnp.where(beats(bound, plan.values, self.ties), bound, plan.values) + self.ties

        has_plan = plan.values[0] > -jnp.inf
        failure = jnp.where(state.met_non_finite, Status.NON_FINITE, Status.NOT_CONVERGED)
        failure = jnp.where(bound[0] == -jnp.inf, Status.INFEASIBLE, failure)
        return Findings(
            plan=replace(plan, point=jnp.where(has_plan, plan.point, state.point)),
            bound=bound,
            status=jnp.where(has_plan, Status.SOLVED, failure).astype(jnp.int32),
            steps=state.steps,
            nodes=state.nodes,
        )
