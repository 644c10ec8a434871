"""Solve a table's levels in turn: search where the model needs it, solve exactly, lock, and go on."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ._audit import level_optima, plan_holds, proof_gap
from ._formulation.locks import lock
from ._formulation.stages import Region, Stages
from ._numbers import Array
from ._search.nodes import Node, Space
from ._search.ranking import best_index
from ._search.tree import Plan, search
from ._solver.derivative import follow
from ._solver.lagrangian import first_penalty, minimise
from ._solver.problem import Problem, Result, Start
from ._status import Status
from ._trees import choose, pytree, replace, take

_WARM_PENALTY = 1e4  # for a start at or near the answer, which a low penalty would wander from


@pytree
class Guess:
    """Each level's point and multipliers in the user's units. NaN stands for no guess."""

    points: Array
    multipliers: Array


@pytree
class Trail:
    """What a derivative needs: each level's result, and the discrete decisions it was solved under."""

    results: Result
    decisions: Node | None


@pytree
class Outcome:
    """The end of a solve."""

    point: Array
    trail: Trail
    status: Array
    certified: Array
    gap: Array
    steps: Array
    nodes: Array


def _units(stages: Stages) -> tuple[Array, Array]:
    pins = len(stages.root.box.row_lower) - len(stages.assembly.row_scale)
    return stages.scale, jnp.pad(stages.assembly.row_scale, (0, pins), constant_values=1) * stages.unit[:, None]


def as_guess(stages: Stages, outcome: Outcome) -> Guess:
    """An outcome as the start of another solve."""
    results, (scale, price) = outcome.trail.results, _units(stages)
    usable = outcome.status == Status.SOLVED
    return Guess(
        jnp.where(usable, results.point * scale, jnp.nan), jnp.where(usable, results.multipliers * price, jnp.nan)
    )


def solve_levels(stages: Stages, guess: Guess | None, leeway: float) -> Outcome:
    """Solve from the model's start, and from the further ones that the settings ask for where proof is impossible."""
    settings, start = stages.settings, stages.hopeful(stages.start, 0)
    if settings.starts == 1 or stages.provable:
        return _solve_from(stages, start, guess, leeway)
    box = stages.root.box
    keys = jax.random.split(jax.random.key(settings.seed))
    shape = settings.starts, len(start)
    reach = 10 ** jax.random.uniform(keys[0], (settings.starts, 1), minval=0.0, maxval=1.3)
    bounded = jnp.isfinite(box.upper - box.lower)
    low = jnp.where(bounded, box.lower, jnp.maximum(box.lower, start - reach))
    high = jnp.where(bounded, box.upper, jnp.minimum(box.upper, start + reach))
    own = np.arange(settings.starts) == 0
    starts = jnp.where(own[:, None], start, low + (high - low) * jax.random.uniform(keys[1], shape))

    def attempt(start: Array, is_own: Array) -> Outcome:
        return _solve_from(stages, start, jax.tree.map(lambda a: jnp.where(is_own, a, jnp.nan), guess), leeway)

    outcomes = jax.vmap(attempt)(starts, own)
    values = jax.vmap(lambda points: level_optima(stages, points))(outcomes.trail.results.point)
    best = best_index(values, outcomes.status == Status.SOLVED)
    return replace(take(outcomes, best), steps=jnp.sum(outcomes.steps, dtype=jnp.int32))


def _solve_from(stages: Stages, start: Array, guess: Guess | None, leeway: float) -> Outcome:
    space = Space(stages) if stages.needs_search else None
    levels, invalid = jnp.arange(stages.levels), stages.table.invalid
    if guess is not None:
        scale, price = _units(stages)
        guess = Guess(guess.points / scale, guess.multipliers / price)
        start = jnp.where(jnp.isfinite(guess.points[0]), guess.points[0], start)
    # With slack, each level needs the best value of the one before, and so a search of its own.
    whole = None
    if space is not None and stages.slack is None:
        whole = search(space, stages.root, levels, start, known=None, skip=invalid, leeway=leeway)

    def solve_level(carry: tuple[Region, Plan, Array], level: Array) -> tuple[tuple, tuple]:
        region, plan, status = carry
        zeros, findings = jnp.zeros_like(region.box.row_lower), whole
        if space is not None:
            if findings is None:
                known = replace(plan, values=jnp.where(level > 0, stages.values(plan.point)[level][None], -jnp.inf))
                findings = search(
                    space, region, level[None], plan.point, known=known, skip=status != Status.SOLVED, leeway=leeway
                )
            fresh = (status == Status.SOLVED) & ((level == 0) | (whole is None))
            plan = choose(fresh, replace(findings.plan, values=plan.values), plan)
            status = jnp.where(fresh, findings.status, status)
        problem = stages.problem(level, _decided(space, region, plan.decisions, level))
        begin = Start(plan.point, zeros, _WARM_PENALTY)
        if space is None:
            restart = (level > 0) & (not stages.curves_are_convex)
            point = jnp.where(restart, stages.hopeful(plan.point, level), plan.point)
            begin = Start(point, zeros, first_penalty(problem, later=level > 0))
        if space is None and guess is not None:
            warm = Start(guess.points[level], guess.multipliers[level], _WARM_PENALTY)
            begin = choose(jnp.isfinite(jnp.sum(warm.point) + jnp.sum(warm.multipliers)), warm, begin)
        running = status == Status.SOLVED
        result, _ = minimise(problem, begin, stages.settings, skip=~running, leeway=leeway)
        # Only a first level with no search before it can be infeasible. Elsewhere that is a numerical failure.
        spurious = (result.status == Status.INFEASIBLE) & ((level > 0) | (space is not None))
        status = jnp.where(running, jnp.where(spurious, jnp.int32(Status.NOT_CONVERGED), result.status), status)
        plan = replace(plan, point=jnp.where(running, result.point, plan.point))
        region = _next_region(stages, space, region, level, problem, result, (result.point, result.multipliers))
        return (region, plan, status), (Trail(result, plan.decisions), None if whole is not None else findings)

    status = jnp.where(invalid, jnp.int32(Status.INVALID_INPUT), jnp.int32(Status.SOLVED))
    first = Plan(jnp.zeros(1), start, None if space is None else space.root)
    (_, plan, status), (trail, each) = lax.scan(solve_level, (stages.root, first, status), levels)

    optima = level_optima(stages, trail.results.point)
    spoilt = (status == Status.SOLVED) & ~plan_holds(stages, plan.point, optima, leeway)
    status = jnp.where(spoilt, jnp.int32(Status.NOT_CONVERGED), status)
    findings = whole or each
    steps, nodes, gap = jnp.sum(trail.results.steps, dtype=jnp.int32), jnp.int32(0), jnp.zeros(())
    if findings is not None:
        steps, nodes = steps + jnp.sum(findings.steps, dtype=jnp.int32), jnp.sum(findings.nodes, dtype=jnp.int32)
        gap = proof_gap(stages, findings, optima)
    gap = jnp.where(status == Status.SOLVED, gap, jnp.where(status == Status.INFEASIBLE, 0, jnp.inf))
    gap = gap if stages.provable else jnp.full((), jnp.inf)
    return Outcome(plan.point, trail, status, gap == 0, gap, steps, nodes)


def _decided(space: Space | None, region: Region, decisions: Node | None, level: Array) -> Region:
    """A region under discrete decisions. Without slack they are made once, and the locks then carry them."""
    if space is None or decisions is None:
        return region
    return choose((level == 0) | (space.stages.slack is not None), space.restrict(region, decisions), region)


def _next_region(
    stages: Stages, space: Space | None, region: Region, level: Array, problem: Problem, result: Result, solution: tuple
) -> Region:
    if stages.levels == 1:
        return region
    if space is not None and stages.slack is not None:  # the next level makes its own decisions
        problem = replace(problem, box=region.box)
    return lock(stages, level, problem, result, solution)


def retrace(stages: Stages, trail: Trail) -> Array:
    """The final point again, as a differentiable function of the numbers that the stages were built from."""
    space = Space(stages) if stages.needs_search else None

    def retrace_level(region: Region, inputs: tuple[Array, Trail]) -> tuple[Region, Array]:
        level, step = inputs
        problem = stages.problem(level, _decided(space, region, step.decisions, level))
        solution = follow(problem, step.results)
        return _next_region(stages, space, region, level, problem, step.results, solution), solution[0]

    return lax.scan(retrace_level, stages.root, (jnp.arange(stages.levels), trail))[1][-1]
