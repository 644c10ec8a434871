"""One turn's work on one node of a search: solve a level of its relaxation, and see what should become of it."""

from typing import NamedTuple

from jax import Array

from .._base.arrays import Flag, PerLevel, PerRow, PerVariable, Scalar
from .._base.backend import xp
from .._base.status import Status
from .._base.trees import choose, pytree
from .._formulation.departures import pivot_level
from .._formulation.functions import StageFunctions
from .._formulation.locks import lock
from .._formulation.stages import Region
from .._solver.pivoting.basis import Basis
from .._solver.problem import Effort, Result, Stage, Start
from .._solver.schedule import WARM_PENALTY, first_penalty
from .flaws import Flaws, find_flaws, with_a_split, with_choices_only
from .leaks import leak, with_locks_of
from .nodes import Node, Space
from .proofs import Proof, node_proof
from .pseudocosts import Branch
from .ties import beats, lead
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
class Current:
    """The node that is being worked on."""

    node: Node
    bound: PerLevel
    branch: Branch | None
    depth: Scalar  # how many of its levels are done
    region: Region  # with their locks
    prices: Array | None  # `[variables + rows]`, of those locks, where they can leak
    is_uncut: Flag  # the level is being solved to its end, since stopping at the cutoff proved too little


@pytree
class Neighbour:
    """What the last relaxation left, for the next to start from."""

    point: PerVariable
    multipliers: PerRow  # of the last first level that was solved
    basis: Basis | None  # in a search by pivots
    is_blank: Flag  # there was none


class Relaxation(NamedTuple):
    """One level of the current node, solved."""

    base: Region  # the node's own, with no locks
    stage: Stage[StageFunctions]
    result: Result
    basis: Basis | None
    proof: Proof
    is_solved: Flag
    holds_no_plan: Flag
    is_doubtful: Flag  # its locks leak, or rounding blurs its bound or its conflict. More fixed numbers may help.
    bound: PerLevel  # the node's, as now known


class Candidate(NamedTuple):
    """A relaxation's solution, seen as a plan."""

    flaws: Flaws
    values: PerLevel
    is_exact: Flag  # nothing in the node is better


class Choice(NamedTuple):
    """What to do with the current node. If nothing is chosen, it is closed."""

    descends: Flag
    repeats: Flag  # the same level, with no cutoff
    branches: Flag
    is_lost: Flag  # it may hold a better plan, and none of the above can find it

    @property
    def stays(self) -> Flag:
        return self.descends | self.repeats


class Appraiser:
    """For one search, whose levels are counted from 0, by `depth`."""

    def __init__(self, space: Space, region: Region, levels: PerLevel, orders: Orders) -> None:
        self.space = space
        self.stages = space.stages
        self.region = region
        self.levels = levels
        self.orders = orders
        self.ties = orders.ties[levels]
        self.depths = xp.arange(len(levels))
        self.last = len(levels) - 1
        self.ceiling = space.stages.ceilings(region.box)[levels]

    def relax(self, current: Current, last: Neighbour, plan: Plan, *, skip: Flag) -> Relaxation:
        """Solve the current level of the current node, starting from its neighbour's answer, and bound it."""
        is_first = current.depth == 0
        base = self.space.restrict(self.region, current.node)
        region = choose(is_first, base, current.region)
        stage = self.stages.stage(self.levels[current.depth], region, self.space.relaxation(base.box))
        is_empty = base.box.is_empty
        result, basis = self.solve(current, last, plan, stage, skip=is_empty | skip)

        proof = node_proof(self.stages, stage, result)
        hidden = xp.zeros(())
        if current.prices is not None:
            gains = xp.append(-proof.slope, result.multipliers)
            hidden = leak(self.stages, base.box, current.prices, gains, self.ties[current.depth])
        most = xp.minimum(current.bound[current.depth], proof.most + hidden)
        bound = xp.where(self.depths < current.depth, current.bound, self.ceiling)
        bound = xp.where(self.depths == current.depth, most, bound)
        is_unclear = (hidden > 0) | proof.is_blurred | (is_first & result.is_ray & ~proof.refutes)
        return Relaxation(
            base=base,
            stage=stage,
            result=proof.confirm(result),
            basis=basis,
            proof=proof,
            is_solved=(result.status == Status.SOLVED) & ~is_empty,
            holds_no_plan=is_empty | (is_first & proof.refutes),
            is_doubtful=is_unclear & xp.any(self.space.open_integers(current.node)),
            bound=bound,
        )

    def solve(
        self, current: Current, last: Neighbour, plan: Plan, stage: Stage[StageFunctions], *, skip: Flag
    ) -> tuple[Result, Basis | None]:
        is_first = current.depth == 0
        effort = self.orders.effort
        if last.basis is not None:
            level = self.levels[current.depth]
            return pivot_level(
                self.stages, level, stage, last.basis, last.point, effort, is_feasible=~is_first, skip=skip
            )
        penalty = xp.where(last.is_blank, first_penalty(stage), WARM_PENALTY)
        start = Start(last.point, xp.where(is_first, last.multipliers, 0), penalty)
        cutoff = self.cutoff(current, plan) if stage.convex else None
        return solve_stage(self.stages, stage, start, effort, skip=skip, cutoff=cutoff), None

    def cutoff(self, current: Current, plan: Plan) -> Scalar:
        """The objective, to minimise, past which the node is of no use. It must win the last level, and tie others."""
        tie = self.ties[current.depth]
        cutoff = -plan.values[current.depth] + xp.where(current.depth == self.last, -tie, tie)
        is_ahead = self.leads(current.bound, plan, before=current.depth)
        return xp.where(is_ahead | current.is_uncut, xp.inf, cutoff)

    def leads(self, bound: PerLevel, plan: Plan, *, before: Scalar) -> Flag:
        """Whether a bound beats the plan on the levels before some depth."""
        return beats(xp.where(self.depths < before, bound, plan.values), plan.values, self.ties)

    def appraise(self, current: Current, relaxation: Relaxation) -> Candidate:
        """See whether the relaxation's solution is a plan, and what it is worth."""
        depth = current.depth
        stage = relaxation.stage
        result = relaxation.result
        gains = xp.where(self.depths <= depth, 1.0, 0) @ self.stages.curve_gains[self.levels]
        tolerance = _OVERRATING * xp.min(self.ties)
        flaws = find_flaws(self.space, current.node, relaxation.base.box, stage, result, gains, tolerance)
        flaws = with_a_split(self.space, current.node, flaws, relaxation.is_doubtful)
        if self.stages.problem.may_be_unbounded:
            flaws = with_choices_only(self.space, current.node, flaws, _seems_unbounded(relaxation))

        values = self.stages.values(result.point)[self.levels]
        if stage.convex:  # the solver's error must not pass for a better plan
            values = xp.minimum(values + xp.where(self.depths == depth, relaxation.proof.error, 0), relaxation.bound)
        # A relaxation with no flaws is the best of its node, and what earlier levels show beyond it is error.
        is_flawless = relaxation.is_solved & flaws.is_plan & ~flaws.can_split
        # But an overrated whole plan would shut out its equals, so it must reach the bound on every level.
        is_checked = (self.depths == depth) | (len(self.space.integers) > 0)
        reaches_bound = xp.all((relaxation.bound - values <= self.ties) | ~is_checked)
        is_exact = is_flawless & (depth == self.last) & reaches_bound
        return Candidate(flaws, xp.where(is_exact, relaxation.bound, values), is_exact)

    def better_plan(self, plan: Plan, relaxation: Relaxation, candidate: Candidate) -> Plan:
        improves = relaxation.is_solved & candidate.flaws.is_plan & beats(candidate.values, plan.values, self.ties)
        # On tied levels the higher value stays the one to beat, so that ties cannot drift down.
        is_tied = xp.cumsum(lead(candidate.values, plan.values, self.ties) != 0) == 0
        values = xp.where(is_tied, xp.maximum(candidate.values, plan.values), candidate.values)
        return choose(improves, Plan(values, relaxation.result.point, candidate.flaws.settled), plan)

    def decide(self, current: Current, relaxation: Relaxation, candidate: Candidate, plan: Plan) -> Choice:
        result = relaxation.result
        can_split = candidate.flaws.can_split
        is_alive = ~relaxation.holds_no_plan & ~candidate.is_exact & beats(relaxation.bound, plan.values, self.ties)
        # A flawed node that already leads must be split anyway, so its later levels can wait.
        must_split = can_split & self.leads(relaxation.bound, plan, before=current.depth + 1)
        must_split = must_split | relaxation.is_doubtful
        descends = is_alive & relaxation.is_solved & (current.depth < self.last) & ~must_split
        was_cut_off = (result.status == Status.INFEASIBLE) & ~result.is_ray
        repeats = is_alive & was_cut_off & ~current.is_uncut
        leaves = is_alive & ~descends & ~repeats
        branches = leaves & can_split & (result.status != Status.NON_FINITE)
        return Choice(descends, repeats, branches, is_lost=leaves & ~branches)

    def tightened(self, current: Current, relaxation: Relaxation, plan: Plan) -> Node:
        """The node without the values that its first level's reduced gradients price out."""
        if not relaxation.stage.convex:
            return current.node
        room = relaxation.proof.most - plan.values[0] + 2 * self.ties[0]
        applies = (current.depth == 0) & relaxation.is_solved & (room >= 0)
        return choose(applies, self.space.tighten(current.node, relaxation.result, room), current.node)

    def locked(self, current: Current, relaxation: Relaxation) -> Region:
        """The region for the node's next level."""
        if self.last == 0:
            return relaxation.base
        result = relaxation.result
        return lock(self.stages, self.levels[current.depth], relaxation.stage, result, result.optimum)

    def lock_prices(self, current: Current, relaxation: Relaxation, choice: Choice) -> Array | None:
        """Those of the next turn's locks. A new node has none."""
        if current.prices is None:
            return None
        deeper = with_locks_of(current.prices, relaxation.result, self.ties[current.depth])
        return xp.select([choice.descends, choice.repeats], [deeper, current.prices], 0)


def _seems_unbounded(relaxation: Relaxation) -> Flag:
    """Pivots can tell. The augmented Lagrangian only runs out of steps, with no bound."""
    status = relaxation.result.status
    has_no_bound = (status == Status.NOT_CONVERGED) & ~(relaxation.proof.most < xp.inf) & (relaxation.basis is None)
    return (status == Status.UNBOUNDED) | has_no_bound
