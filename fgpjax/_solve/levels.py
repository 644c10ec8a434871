"""One attempt at a programme's levels in turn: search where the model needs it, solve exactly, lock, and go on.

With no slack, one search settles the discrete decisions of all the levels at once, and the locks then carry them.
With slack, each level needs the best value of the one before, and so a search of its own.

Invariant: once a level has failed, the status stays that level's, and no later one takes a step.
"""

from typing import NamedTuple

import jax

from .._base.arrays import Flag, PerVariable, Scalar
from .._base.backend import xp
from .._base.loops import scan
from .._base.status import Status
from .._base.trees import choose, pytree, replace
from .._formulation.departures import pivot_all_levels, pivot_level
from .._formulation.footing import Footing, plain_frame
from .._formulation.frames import Frame
from .._formulation.functions import StageFunctions
from .._formulation.locks import lock
from .._formulation.record import Problem
from .._formulation.stages import Region, Stages
from .._search.appraisal import Orders, Plan
from .._search.nodes import Node, Space
from .._search.tree import Findings, search
from .._search.whole import solve_stage
from .._solver.pivoting.basis import Basis, PerMember, factorise
from .._solver.problem import Optimum, Result, Stage, Start
from .._solver.schedule import WARM_PENALTY, first_penalty
from .evidence import Evidence, Searched


@pytree
class Guess:
    """Where each level might end, in the user's units. NaN stands for no guess."""

    points: jax.Array  # [levels, variables]
    multipliers: jax.Array  # [levels, rows]
    is_basic: PerMember | None = None  # in a programme that keeps its basis


@pytree
class Trail:
    """What a derivative needs: each level's result, and the discrete decisions it was solved under."""

    results: Result
    decisions: Node | None


@pytree
class Attempt:
    """How the engine ended, in a frame."""

    evidence: Evidence
    frame: Frame
    trail: Trail
    guess: Guess  # from the levels that converged
    steps: Scalar
    nodes: Scalar
    seconds: Scalar | None = None  # which HiGHS took, or inf if it is to stop


class _State(NamedTuple):
    region: Region
    plan: Plan
    basis: Basis | None  # in an attempt by pivots
    status: Scalar


class _Record(NamedTuple):
    trail: Trail
    findings: Findings | None  # of the level's own search


class Levels:
    """The stages of a programme, under the discrete decisions if it has any."""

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
        return lock(self.stages, level, stage, result, optimum)


def attempt_levels(stages: Stages, guess: Guess, orders: Orders, skip: Flag, *, by_pivots: bool) -> Attempt:
    """Solve from the frame's start, or from the guess where there is one."""
    levels = Levels(stages)
    guess = Guess(stages.scaled(guess.points), guess.multipliers / stages.prices, guess.is_basic)
    state = _initial(levels, guess, skip, by_pivots=by_pivots)
    findings = None
    if levels.space is not None and not levels.decide_afresh:
        start = state.plan.point
        findings = search(
            levels.space, stages.root, levels.numbers, start, orders, known=None, basis=state.basis, skip=skip
        )
        state = _adopt(state, findings)

    def take_level(state: _State, level: Scalar) -> tuple[_State, _Record]:
        own = _search_level(levels, state, level, orders) if levels.decide_afresh else None
        state = state if own is None else _adopt(state, own)
        state, result = _solve_level(levels, state, level, guess, orders)
        return state, _Record(Trail(result, state.plan.decisions), own)

    state, records = scan(take_level, state, levels.numbers)
    return _in_users_units(stages, state, records.trail, findings or records.findings, guess.is_basic)


def _initial(levels: Levels, guess: Guess, skip: Flag, *, by_pivots: bool) -> _State:
    stages = levels.stages
    basis = None
    guessed = guess.points[0]
    if by_pivots:
        assert guess.is_basic is not None
        basis = factorise(stages.functions.linear.whole(), guess.is_basic)
        guessed = guess.points[-1]  # which is where that basis was
    plan = Plan(xp.zeros(1), starting_point(stages, guessed), None if levels.space is None else levels.space.root)
    status = xp.where(skip, xp.int32(Status.INVALID_INPUT), xp.int32(Status.SOLVED))
    return _State(stages.root, plan, basis, status)


def starting_point(stages: Stages, guessed: PerVariable | None) -> PerVariable:
    """A scaled guess, with the frame's start wherever that is of no use."""
    start = stages.scaled(stages.frame.start)
    start = stages.hopeful(xp.where(stages.is_in_sight(start), start, 0), xp.int32(0))
    return start if guessed is None else xp.where(stages.is_in_sight(guessed), guessed, start)


def _search_level(levels: Levels, state: _State, level: Scalar, orders: Orders) -> Findings:
    """Search one level. The plan of the one before is the one to beat."""
    assert levels.space is not None
    plan = state.plan
    known = replace(plan, values=xp.where(level > 0, levels.stages.values(plan.point)[level][None], -xp.inf))
    has_failed = state.status != Status.SOLVED
    return search(
        levels.space, state.region, level[None], plan.point, orders, known=known, basis=state.basis, skip=has_failed
    )


def _adopt(state: _State, findings: Findings) -> _State:
    found = state._replace(plan=replace(findings.plan, values=state.plan.values), status=findings.status)
    return choose(state.status == Status.SOLVED, found, state)


def _solve_level(levels: Levels, state: _State, level: Scalar, guess: Guess, orders: Orders) -> tuple[_State, Result]:
    """Solve one level exactly, and lock it."""
    stage = levels.stage(level, state.region, state.plan.decisions)
    point = state.plan.point
    is_running = state.status == Status.SOLVED
    has_a_plan = (level > 0) | (levels.space is not None)
    if state.basis is None:
        start = _start(levels, stage, point, level, guess)
        result = solve_stage(levels.stages, stage, start, orders.effort, skip=~is_running)
        basis = None
    else:
        result, basis = pivot_level(
            levels.stages, level, stage, state.basis, point, orders.effort, is_feasible=has_a_plan, skip=~is_running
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
        point = xp.where(level > 0, stages.hopeful(point, level), point)
    cold = Start(point, zeros, first_penalty(stage, later=level > 0))
    warm = Start(guess.points[level], guess.multipliers[level], WARM_PENALTY)
    has_guess = xp.all(stages.is_in_sight(warm.point)) & xp.isfinite(xp.sum(warm.multipliers))
    return choose(has_guess, warm, cold)


def attempt_shortcut(
    problem: Problem, start: Guess | Footing, most_steps: int | None
) -> tuple[Attempt, Basis, Footing | None]:
    """All the levels in one round of pivots, from a guess or from where a pilot ended. Say where these ended too."""
    footing = start if isinstance(start, Footing) else None
    stages = Stages(problem, plain_frame(problem, footing))
    matrix = stages.functions.linear
    if isinstance(start, Footing):
        basis = start.basis_for(stages)
        point = starting_point(stages, None)
        values = xp.where(xp.isnan(start.values), xp.pad(point, (0, problem.height)), start.values)
    else:
        assert start.is_basic is not None
        basis = factorise(matrix.whole(), start.is_basic)
        point = starting_point(stages, stages.scaled(start.points[-1]))
        values = xp.append(point, matrix.times(point))
    end = pivot_all_levels(stages, basis, values, most_steps)
    state = _State(stages.root, Plan(xp.zeros(1), end.results.point[-1], None), end.basis, end.results.status[-1])
    attempt = _in_users_units(stages, state, Trail(end.results, None), None, None)
    return attempt, end.basis, footing and Footing.at(stages, end)


def _in_users_units(
    stages: Stages, state: _State, trail: Trail, findings: Findings | None, was_basic: PerMember | None
) -> Attempt:
    results = trail.results
    points = stages.unscaled(results.point)
    multipliers = results.multipliers * stages.prices
    steps = xp.sum(results.steps, dtype=xp.int32)
    nodes = xp.int32(0)
    searched = None
    if findings is not None:
        steps = steps + xp.sum(findings.steps, dtype=xp.int32)
        nodes = xp.sum(findings.nodes, dtype=xp.int32)
        found = xp.broadcast_to(stages.unscaled(findings.plan.point), points.shape)
        searched = Searched(stages.level_values(findings.bound.reshape(-1)), found)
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
    return Attempt(evidence, stages.frame, trail, guess, steps, nodes)
