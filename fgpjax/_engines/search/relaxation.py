"""One turn's work on one node: solve a level of its relaxation, bound it, and see what should become of the node."""

from typing import NamedTuple

from jax import Array

from ..._base.arrays import Flag, PerLevel, PerRow, PerVariable, Scalar
from ..._base.backend import xp
from ..._base.status import Status
from ..._base.trees import choose, pytree, replace
from ..._certify.duality import tangent
from ..._certify.tolerances import ARITHMETIC, distances_at, own_size
from ..._problem.functions import StageFunctions
from ..._problem.levels import Region, Stages
from ..._problem.optimal_face import fix_optimal_face
from ..._problem.stage import Box, Interval, Result, Stage
from ..attempt import SearchLimits, Start
from ..lagrangian.schedule import WARM_PENALTY, first_penalty
from ..simplex.start import pivot_level
from ..simplex.tableau import Basis
from .nodes import Branch, Node, Space, beats, lead
from .rounding import row_terms, solve_stage
from .violations import Violations, find_violations, with_last_resorts

_BLURRED = 1e-9  # a scaled bound with this much rounding in it cannot tell an equal plan from a better one


class Proof(NamedTuple):
    most: Scalar  # the level's scaled value cannot be higher in this node
    refutes: Flag  # the node holds no plan
    error: Scalar  # what the level would gain if the binding rows were met exactly
    is_blurred: Flag  # by huge multipliers
    slope: PerVariable  # of the Lagrangian, worked out afresh from the multipliers

    def confirm(self, result: Result) -> Result:
        """The result with only as much of each reduced gradient as is true, since those fix and cut variables."""
        reduced = xp.clip(result.reduced_gradient, xp.minimum(self.slope, 0), xp.maximum(self.slope, 0))
        return replace(result, reduced_gradient=reduced)


def node_proof(stages: Stages, stage: Stage[StageFunctions], result: Result) -> Proof:
    """Where no proof is possible, a local optimum stands in for the bound, and a local conflict for the ray."""
    point = result.point
    is_solved = result.status == Status.SOLVED
    if not stage.convex:
        most = xp.where(is_solved, -xp.sum(stage.functions.objective(point)), xp.inf)
        refutes = result.status == Status.INFEASIBLE
        return Proof(most, refutes, error=xp.zeros(()), is_blurred=xp.array(False), slope=result.reduced_gradient)
    line = tangent(stage, point, _telling_multipliers(stage, result), result.is_ray)
    lower = xp.maximum(stage.box.lower, stages.implied.lower)
    upper = xp.minimum(stage.box.upper, stages.implied.upper)
    near = own_size(stages.problem, distances_at(stages.problem, stages.located(point))) / stages.scale
    least = line.least(point, Interval(lower, upper), near)
    if line.denominator_over_floor is not None:
        least = xp.where(is_solved | result.is_ray, least, -xp.inf)
    rounding = ARITHMETIC * xp.abs(result.multipliers) @ row_terms(stages, point)
    own_rounding = ARITHMETIC * line.slope_terms @ xp.abs(point)
    is_blurred = (own_rounding > _BLURRED) & ~result.is_ray
    return Proof(
        most=xp.where(result.is_ray, xp.inf, own_rounding - least),
        refutes=result.is_ray & (least > rounding),
        error=xp.where(is_solved & ~is_blurred, -xp.sum(line.complementarity), 0),
        is_blurred=is_blurred,
        slope=line.slope,
    )


def _telling_multipliers(stage: Stage[StageFunctions], result: Result) -> PerRow:
    """Any multipliers give a bound. That of a row whose variables are all fixed may be huge, and adds only rounding."""
    slopes = stage.functions.jacobian(result.point).map(xp.abs)
    can_move = slopes.times(1.0 * (stage.box.lower < stage.box.upper)) > 0
    if (cones := stage.box.cones) is not None:  # a tail that cannot move still holds its head up
        can_move = can_move | cones.rows.mask(len(can_move))
    return xp.where(can_move | result.is_ray, result.multipliers, 0)


_OVERRATING = 0.3  # of the optimality tolerance: a relaxation this close to its true value is exact


@pytree
class Incumbent:
    """The best feasible point so far. Its values are minus infinity until there is one."""

    values: PerLevel
    point: PerVariable
    decisions: Node | None


@pytree
class CurrentNode:
    """The node that is being worked on."""

    node: Node
    bound: PerLevel
    branch: Branch | None
    depth: Scalar  # how many of its levels are done
    region: Region  # on their optimal faces
    duals: Array | None  # `[variables + rows]`: what holds it to those faces, where it can leak off them
    is_uncut: Flag  # the level is being solved to its end, since stopping at the cutoff proved too little


@pytree
class Neighbour:
    """What the last relaxation left, for the next to start from."""

    point: PerVariable
    multipliers: PerRow  # of the last first level that was solved
    basis: Basis | None  # in a search by pivots
    is_blank: Flag  # there was none


class NodeRelaxation(NamedTuple):
    """One level of the current node, solved."""

    base: Region  # the node's own, with no face fixed
    stage: Stage[StageFunctions]
    result: Result
    basis: Basis | None
    proof: Proof
    is_solved: Flag
    holds_no_plan: Flag
    is_doubtful: Flag  # it leaks off a face, or rounding blurs its bound or its conflict. More fixed numbers may help.
    bound: PerLevel  # the node's, as now known


class Candidate(NamedTuple):
    """A relaxation's solution, seen as a plan."""

    violations: Violations
    values: PerLevel
    is_exact: Flag  # nothing in the node is better


class NodeAction(NamedTuple):
    """What to do with the current node. If nothing is chosen, it is closed."""

    descends: Flag
    repeats: Flag  # the same level, with no cutoff
    branches: Flag
    is_lost: Flag  # it may hold a better plan, and none of the above can find it

    @property
    def stays(self) -> Flag:
        return self.descends | self.repeats


class NodeProcessor:
    """For one search, whose levels are counted from 0, by `depth`."""

    def __init__(self, space: Space, region: Region, levels: PerLevel, limits: SearchLimits) -> None:
        self.space = space
        self.stages = space.stages
        self.region = region
        self.levels = levels
        self.limits = limits
        self.optimality_tol = limits.optimality_tol[levels]
        self.depths = xp.arange(len(levels))
        self.last = len(levels) - 1
        self.ceiling = space.stages.ceilings(region.box)[levels]

    def relax(self, current: CurrentNode, last: Neighbour, incumbent: Incumbent, *, skip: Flag) -> NodeRelaxation:
        """Solve the current level of the current node, starting from its neighbour's answer, and bound it."""
        is_first = current.depth == 0
        base = self.space.restrict(self.region, current.node)
        region = choose(is_first, base, current.region)
        stage = self.stages.stage(self.levels[current.depth], region, self.space.relaxation(base.box))
        is_empty = base.box.is_empty
        result, basis = self.solve(current, last, incumbent, stage, skip=is_empty | skip)

        proof = node_proof(self.stages, stage, result)
        hidden = xp.zeros(())
        if current.duals is not None:
            gains = xp.append(-proof.slope, result.multipliers)
            hidden = leak(self.stages, base.box, current.duals, gains, self.optimality_tol[current.depth])
        most = xp.fmin(current.bound[current.depth], proof.most + hidden)  # a NaN proves nothing
        bound = xp.where(self.depths < current.depth, current.bound, self.ceiling)
        bound = xp.where(self.depths == current.depth, most, bound)
        is_unclear = (hidden > 0) | proof.is_blurred | (is_first & result.is_ray & ~proof.refutes)
        return NodeRelaxation(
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
        self, current: CurrentNode, last: Neighbour, incumbent: Incumbent, stage: Stage[StageFunctions], *, skip: Flag
    ) -> tuple[Result, Basis | None]:
        is_first = current.depth == 0
        effort = self.limits.effort
        if last.basis is not None:
            level = self.levels[current.depth]
            return pivot_level(
                self.stages, level, stage, last.basis, last.point, effort, is_feasible=~is_first, skip=skip
            )
        penalty = xp.where(last.is_blank, first_penalty(stage), WARM_PENALTY)
        start = Start(last.point, xp.where(is_first, last.multipliers, 0), penalty)
        # A ratio's tangent bounds it only at an optimum.
        has_bound = stage.convex and self.stages.problem.floors is None
        cutoff = self.cutoff(current, incumbent) if has_bound else None
        return solve_stage(self.stages, stage, start, effort, skip=skip, cutoff=cutoff), None

    def cutoff(self, current: CurrentNode, incumbent: Incumbent) -> Scalar:
        """The objective, to minimise, past which the node is of no use. It must win the last level, and tie others."""
        level_tol = self.optimality_tol[current.depth]
        cutoff = -incumbent.values[current.depth] + xp.where(current.depth == self.last, -level_tol, level_tol)
        is_ahead = self.leads(current.bound, incumbent, before=current.depth)
        return xp.where(is_ahead | current.is_uncut, xp.inf, cutoff)

    def leads(self, bound: PerLevel, incumbent: Incumbent, *, before: Scalar) -> Flag:
        """Whether a bound beats the plan on the levels before some depth."""
        return beats(xp.where(self.depths < before, bound, incumbent.values), incumbent.values, self.optimality_tol)

    def appraise(self, current: CurrentNode, relaxation: NodeRelaxation) -> Candidate:
        """See whether the relaxation's solution is a plan, and what it is worth."""
        depth = current.depth
        stage = relaxation.stage
        result = relaxation.result
        gains = xp.where(self.depths <= depth, 1.0, 0) @ self.stages.curve_gains[self.levels]
        tolerance = _OVERRATING * xp.min(self.optimality_tol)
        violations = find_violations(self.space, current.node, relaxation.base.box, stage, result, gains, tolerance)
        is_unbounded = _seems_unbounded(relaxation)
        violations = with_last_resorts(self.space, current.node, violations, relaxation.is_doubtful, is_unbounded)

        values = self.stages.values(result.point)[self.levels]
        if stage.convex:  # the solver's error must not pass for a better plan
            values = xp.minimum(values + xp.where(self.depths == depth, relaxation.proof.error, 0), relaxation.bound)
        # A relaxation with no violations is the best of its node, and what earlier levels show beyond it is error.
        is_clean = relaxation.is_solved & violations.is_plan & ~violations.can_split
        # But an overrated whole plan would shut out its equals, so it must reach the bound on every level.
        is_checked = (self.depths == depth) | (len(self.space.integers) > 0)
        reaches_bound = xp.all((relaxation.bound - values <= self.optimality_tol) | ~is_checked)
        is_exact = is_clean & (depth == self.last) & reaches_bound
        return Candidate(violations, xp.where(is_exact, relaxation.bound, values), is_exact)

    def better_incumbent(self, incumbent: Incumbent, relaxation: NodeRelaxation, candidate: Candidate) -> Incumbent:
        improves = (
            relaxation.is_solved
            & candidate.violations.is_plan
            & beats(candidate.values, incumbent.values, self.optimality_tol)
        )
        # On tied levels the higher value stays the one to beat, so that ties cannot drift down.
        is_tied = xp.cumsum(lead(candidate.values, incumbent.values, self.optimality_tol) != 0) == 0
        values = xp.where(is_tied, xp.maximum(candidate.values, incumbent.values), candidate.values)
        return choose(improves, Incumbent(values, relaxation.result.point, candidate.violations.settled), incumbent)

    def decide(
        self, current: CurrentNode, relaxation: NodeRelaxation, candidate: Candidate, incumbent: Incumbent
    ) -> NodeAction:
        result = relaxation.result
        can_split = candidate.violations.can_split
        is_alive = (
            ~relaxation.holds_no_plan
            & ~candidate.is_exact
            & beats(relaxation.bound, incumbent.values, self.optimality_tol)
        )
        # A violated node that already leads must be split anyway, so its later levels can wait.
        must_split = can_split & self.leads(relaxation.bound, incumbent, before=current.depth + 1)
        must_split = must_split | relaxation.is_doubtful
        descends = is_alive & relaxation.is_solved & (current.depth < self.last) & ~must_split
        was_cut_off = (result.status == Status.INFEASIBLE) & ~result.is_ray
        repeats = is_alive & was_cut_off & ~current.is_uncut
        leaves = is_alive & ~descends & ~repeats
        branches = leaves & can_split & (result.status != Status.NON_FINITE)
        return NodeAction(descends, repeats, branches, is_lost=leaves & ~branches)

    def tightened(self, current: CurrentNode, relaxation: NodeRelaxation, incumbent: Incumbent) -> Node:
        """The node without the values that its first level's reduced gradients price out."""
        if not relaxation.stage.convex:
            return current.node
        room = relaxation.proof.most - incumbent.values[0] + 2 * self.optimality_tol[0]
        applies = (current.depth == 0) & relaxation.is_solved & (room >= 0)
        return choose(applies, self.space.tighten(current.node, relaxation.result, room), current.node)

    def on_optimal_face(self, current: CurrentNode, relaxation: NodeRelaxation) -> Region:
        """The region for the node's next level."""
        if self.last == 0:
            return relaxation.base
        result = relaxation.result
        return fix_optimal_face(self.stages, self.levels[current.depth], relaxation.stage, result, result.optimum)

    def face_duals(self, current: CurrentNode, relaxation: NodeRelaxation, choice: NodeAction) -> Array | None:
        """The multipliers, in optimality tolerances, that hold the next turn to its faces. A new node has none."""
        if current.duals is None:
            return None
        result = relaxation.result
        forces = xp.append(-result.reduced_gradient, result.multipliers)
        is_new = (current.duals == 0) & (xp.abs(forces) > result.noise)
        deeper = xp.where(is_new, forces / self.optimality_tol[current.depth], current.duals)
        return xp.select([choice.descends, choice.repeats], [deeper, current.duals], 0)


def _seems_unbounded(relaxation: NodeRelaxation) -> Flag:
    """Pivots can tell. The augmented Lagrangian only runs out of steps, with no bound."""
    status = relaxation.result.status
    has_no_bound = (status == Status.NOT_CONVERGED) & ~(relaxation.proof.most < xp.inf) & (relaxation.basis is None)
    return (status == Status.UNBOUNDED) | has_no_bound


# In optimality tolerances.
_LEAK_ROOM = 2.0  # of an earlier level: one from the relaxation to the best plan, and one from that to its equals
_SLIGHT = 1e3  # of this level. Every face leaks a few, by moves that are too small to be anyone's choice.


def leak(stages: Stages, box: Box, duals: Array, gains: Array, level_tol: Scalar) -> Scalar:
    """Bound what a level could gain off the optimal faces of the earlier ones, or give 0 if that is slight.

    `box` is the node's, with no face fixed. `gains` is how fast the level gains as each variable and row rises. A row
    is fixed only to the solver's tolerance, so a gain on either side counts.
    """
    is_whole = xp.pad(stages.problem.integer, (0, len(box.row_lower)))
    is_open = xp.append(box.lower < box.upper, box.row_lower < box.row_upper)
    step = xp.pad(1 / stages.scale, (0, len(box.row_lower)))
    is_too_dear = is_whole & (xp.abs(duals) * step > _LEAK_ROOM)
    may_break = is_open & (duals != 0) & ~is_too_dear
    most = _LEAK_ROOM * xp.max(xp.where(may_break, xp.abs(gains / duals), 0))
    return xp.where(xp.any(is_open & is_whole) & (most > _SLIGHT * level_tol), most, 0)
