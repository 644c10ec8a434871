"""One attempt at the levels in turn: search where the model needs it, solve exactly, fix the optimal face, and go on.

With no slack, one search settles the discrete decisions of all the levels at once, and the fixed faces carry them.
With slack, each level needs the best value of the one before, and so a search of its own.

Invariant: once a level has failed, the status stays that level's, and no later one takes a step.
"""

from typing import NamedTuple

from .._base.arrays import Flag, PerVariable, Scalar
from .._base.backend import xp
from .._base.loops import scan, vmap
from .._base.status import Status
from .._base.trees import choose, replace
from .._certify.bounds import Evidence, Searched
from .._problem.functions import StageFunctions
from .._problem.levels import Region, Stages
from .._problem.optimal_face import fix_optimal_face
from .._problem.stage import Optimum, Result, Stage
from .attempt import Attempt, Effort, Guess, LevelOptima, SearchLimits, Start
from .lagrangian.schedule import WARM_PENALTY, first_penalty
from .search.nodes import Node, Space
from .search.relaxation import Incumbent
from .search.rounding import solve_stage
from .search.tree import SearchResult, search
from .simplex.start import WarmBasis, pivot_all_levels, pivot_level
from .simplex.tableau import Basis, WithSlacks, factorise_basis

_LARGEST_MULTIPLIER = 1e10  # of a guess, scaled. A nearly singular basis gives more, and their rounding hides slopes.


class _State(NamedTuple):
    region: Region
    plan: Incumbent
    basis: Basis | None  # in an attempt by pivots
    status: Scalar


class _LevelEnd(NamedTuple):
    optima: LevelOptima
    search_result: SearchResult | None  # of the level's own search


class Levels:
    """The stages of a problem, under the discrete decisions if it has any."""

    def __init__(self, stages: Stages) -> None:
        self.stages = stages
        self.numbers = xp.arange(stages.problem.levels)
        self.space = Space(stages) if stages.problem.needs_search else None
        self.decide_afresh = self.space is not None and stages.problem.slack is not None

    def stage(self, level: Scalar, region: Region, decisions: Node | None) -> Stage[StageFunctions]:
        if self.space is not None and decisions is not None:
            region = choose((level == 0) | self.decide_afresh, self.space.restrict(region, decisions), region)
        return self.stages.stage(level, region)

    def next_region(
        self, level: Scalar, region: Region, stage: Stage[StageFunctions], result: Result, optimum: Optimum
    ) -> Region:
        if len(self.numbers) == 1:
            return region
        if self.decide_afresh:
            stage = replace(stage, box=region.box)
        return fix_optimal_face(self.stages, level, stage, result, optimum)


def attempt_levels(stages: Stages, guess: Guess, limits: SearchLimits, skip: Flag, *, by_pivots: bool) -> Attempt:
    """Solve from the scaling's start, or from the guess where there is one."""
    levels = Levels(stages)
    points = guess.points
    if stages.problem.definitions is not None:  # another scenario's plan has other arguments here
        points = vmap(stages.problem.with_true_arguments)(points)
    guess = Guess(stages.scaled(points), guess.multipliers / stages.multiplier_units, guess.is_basic)
    state = _initial(levels, guess, skip, by_pivots=by_pivots)
    search_result = None
    if levels.space is not None and not levels.decide_afresh:
        start = state.plan.point
        search_result = search(
            levels.space, stages.root, levels.numbers, start, limits, known=None, basis=state.basis, skip=skip
        )
        state = _adopt(state, search_result)

    def take_level(state: _State, level: Scalar) -> tuple[_State, _LevelEnd]:
        own = _search_level(levels, state, level, limits) if levels.decide_afresh else None
        state = state if own is None else _adopt(state, own)
        state, result = _solve_level(levels, state, level, guess, limits)
        return state, _LevelEnd(LevelOptima(result, state.plan.decisions), own)

    state, records = scan(take_level, state, levels.numbers)
    return _in_users_units(stages, state, records.optima, search_result or records.search_result, guess.is_basic)


def _initial(levels: Levels, guess: Guess, skip: Flag, *, by_pivots: bool) -> _State:
    stages = levels.stages
    basis = None
    guessed = guess.points[0]
    if by_pivots:
        assert guess.is_basic is not None
        basis = factorise_basis(stages.functions.linear.whole(), guess.is_basic)
        guessed = guess.points[-1]  # which is where that basis was
    plan = Incumbent(xp.zeros(1), starting_point(stages, guessed), None if levels.space is None else levels.space.root)
    status = xp.where(skip, xp.int32(Status.INVALID_INPUT), xp.int32(Status.SOLVED))
    return _State(stages.root, plan, basis, status)


def starting_point(stages: Stages, guessed: PerVariable | None) -> PerVariable:
    """A scaled guess, with the scaling's start wherever that is of no use."""
    start = stages.scaled(stages.scaling.start)
    start = stages.at_targets(xp.where(stages.is_in_sight(start), start, 0), xp.int32(0))
    return start if guessed is None else xp.where(stages.is_in_sight(guessed), guessed, start)


def _search_level(levels: Levels, state: _State, level: Scalar, limits: SearchLimits) -> SearchResult:
    """Search one level. The plan of the one before is the one to beat."""
    assert levels.space is not None
    plan = state.plan
    known = replace(plan, values=xp.where(level > 0, levels.stages.values(plan.point)[level][None], -xp.inf))
    has_failed = state.status != Status.SOLVED
    return search(
        levels.space, state.region, level[None], plan.point, limits, known=known, basis=state.basis, skip=has_failed
    )


def _adopt(state: _State, search_result: SearchResult) -> _State:
    found = state._replace(plan=replace(search_result.incumbent, values=state.plan.values), status=search_result.status)
    return choose(state.status == Status.SOLVED, found, state)


def _solve_level(
    levels: Levels, state: _State, level: Scalar, guess: Guess, limits: SearchLimits
) -> tuple[_State, Result]:
    """Solve one level exactly, and fix its optimal face."""
    stage = levels.stage(level, state.region, state.plan.decisions)
    point = state.plan.point
    is_running = state.status == Status.SOLVED
    has_a_plan = (level > 0) | (levels.space is not None)
    if state.basis is None:
        start = _start(levels, stage, point, level, guess)
        result = solve_stage(levels.stages, stage, start, limits.effort, skip=~is_running)
        basis = None
    else:
        result, basis = pivot_level(
            levels.stages, level, stage, state.basis, point, limits.effort, is_feasible=has_a_plan, skip=~is_running
        )
    result = replace(result, status=xp.where(is_running, result.status, state.status))

    # Only a first level with no search before it can be infeasible. Elsewhere that is a numerical failure.
    is_spurious = is_running & has_a_plan & (result.status == Status.INFEASIBLE)
    following = _State(
        region=levels.next_region(level, state.region, stage, result, result.optimum),
        plan=replace(state.plan, point=xp.where(is_running, result.point, point)),
        basis=basis,
        status=xp.where(is_spurious, xp.int32(Status.NOT_CONVERGED), result.status),
    )
    return following, result


def _start(levels: Levels, stage: Stage[StageFunctions], point: PerVariable, level: Scalar, guess: Guess) -> Start:
    """A level starts at the search's plan, or else at its guess, or else where the level before ended."""
    stages = levels.stages
    zeros = xp.zeros_like(stage.box.row_lower)
    if levels.space is not None:
        return Start(point, zeros, WARM_PENALTY)
    if not stages.problem.curves_are_convex:
        point = xp.where(level > 0, stages.at_targets(point, level), point)
    cold = Start(point, zeros, first_penalty(stage, later=level > 0))
    warm = Start(guess.points[level], guess.multipliers[level], WARM_PENALTY)
    has_guess = xp.all(stages.is_in_sight(warm.point)) & xp.all(xp.abs(warm.multipliers) < _LARGEST_MULTIPLIER)
    return choose(has_guess, warm, cold)


def attempt_all_levels(
    stages: Stages, guess: Guess, warm_basis: WarmBasis | None, effort: Effort, skip: Flag, *, strict: Flag | bool
) -> tuple[Attempt, WarmBasis | None]:
    """Pivot through all the levels on one tableau. From a warm-start basis, also give the one that it ends at."""
    if warm_basis is None:
        assert guess.is_basic is not None
        matrix = stages.functions.linear
        is_basic = guess.is_basic
        basis = Basis.of_slacks(matrix.whole()).outdated(xp.any(is_basic[: stages.problem.width]))
        point = starting_point(stages, stages.scaled(guess.points[-1]))
        values = xp.append(point, matrix.times(point))
    else:
        is_basic = warm_basis.basis.is_basic
        basis = warm_basis.basis_for(stages)
        values = warm_basis.values_for(stages, starting_point(stages, None))
    end = pivot_all_levels(
        stages, basis, is_basic, values, effort, skip=skip, strict=strict, is_warm=warm_basis is not None
    )
    state = _State(stages.root, Incumbent(xp.zeros(1), end.results.point[-1], None), end.basis, end.results.status[-1])
    attempt = _in_users_units(stages, state, LevelOptima(end.results, None), None, None)
    return attempt, warm_basis and WarmBasis.at(stages, end)


def _in_users_units(
    stages: Stages, state: _State, optima: LevelOptima, search_result: SearchResult | None, was_basic: WithSlacks | None
) -> Attempt:
    results = optima.results
    points = stages.unscaled(results.point)
    multipliers = results.multipliers * stages.multiplier_units
    steps = xp.sum(results.steps, dtype=xp.int32)
    nodes = xp.int32(0)
    searched = None
    if search_result is not None:
        steps = steps + xp.sum(search_result.steps, dtype=xp.int32)
        nodes = xp.sum(search_result.nodes, dtype=xp.int32)
        found = xp.broadcast_to(stages.unscaled(search_result.incumbent.point), points.shape)
        searched = Searched(stages.level_values(search_result.bound.reshape(-1)), found)
    evidence = Evidence(
        status=state.status,
        point=stages.unscaled(state.plan.point),
        points=points,
        multipliers=multipliers[:, : stages.problem.height],
        searched=searched,
    )
    converged = (results.status == Status.SOLVED)[:, None]
    is_basic = was_basic if state.basis is None else state.basis.is_basic
    guess = Guess(xp.where(converged, points, xp.nan), xp.where(converged, multipliers, xp.nan), is_basic)
    return Attempt(evidence, stages.scaling, optima, guess, steps, nodes)
