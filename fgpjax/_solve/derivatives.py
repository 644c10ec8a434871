"""The plan's derivatives, by the implicit function theorem on the optimality conditions of its active set.

The solve itself is never differentiated, and the rule reads only the optimum, so it is the same for every engine.
Where one tableau holds all the levels, the conditions are solved on a basis. Elsewhere each level's are solved in turn,
and the derivative passes from one to the next through its optimal face. A program holds only one of the two.
"""

from typing import NamedTuple, cast

import jax
import numpy as np
from jax.typing import ArrayLike

from .._base.arrays import PerLevel, PerVariable, Scalar
from .._base.backend import in_numpy, stop_gradient, xp
from .._base.loops import scan, vmap
from .._base.trees import replace
from .._certify.presolve import with_presolve
from .._diff.basis import ActiveBasis, choose_basis, follow_basis
from .._diff.kkt import follow
from .._diff.smoothing import with_yielded_bounds
from .._engines.attempt import LevelOptima
from .._engines.lexicographic import Levels
from .._engines.settings import Solver
from .._jax.compilation import on_host
from .._jax.derivatives import Moving, frozen, push_forward, with_rule, with_slope_of
from .._jax.precision import working_precision
from .._jax.tracing import is_traced, is_tracer
from .._problem.levels import Region, Stages
from .._problem.scaling import Scaling, first_scaling
from .._problem.stage import Result
from .._reformulate.reformulation import Reformulation
from .driver import Found
from .inputs import Inputs, Outline, widen


class _Replay(NamedTuple):
    inputs: Inputs
    scaling: Scaling
    optima: LevelOptima
    smoothing: Scalar | None
    active: ActiveBasis | None


def read_smoothing(given: ArrayLike) -> Scalar | None:
    """None for exact derivatives. A traced one cannot be refused, so a bad one makes them NaN."""
    if is_tracer(given) and not given.shape:
        return frozen(given)
    share = np.asarray(np.nan if is_traced(given) else given)
    if share.ndim or share.dtype.kind not in "iuf" or not 0 <= share < np.inf:
        raise ValueError(f"smoothing is {given!r}. Give one number, 0 or more, such as 0.05.")
    return cast(Scalar, share.astype(np.float64)) if share else None


def with_active_basis(found: Found, inputs: Inputs, solver: Solver) -> Found:
    """For known numbers: choose the basis in NumPy, which leaves less to compile."""
    with working_precision(), in_numpy():
        attempt, inputs = jax.tree.map(on_host, (found.attempt, inputs))
        stages = Stages(Reformulation(*widen(inputs), solver).problem, _without_spare(attempt.scaling))
        return replace(found, active=choose_basis(stages, attempt.optima.results))


def _without_spare(scaling: Scaling) -> Scaling:
    return replace(scaling, spare=xp.zeros_like(scaling.spare))


def with_derivatives(
    found: Found, inputs: Inputs, solver: Solver, smoothing: Scalar | None = None
) -> tuple[jax.Array, PerLevel]:
    """The plan and its levels' values, as differentiable functions of the inputs."""

    def rule(_: jax.Array, replay: _Replay, moving: Moving) -> jax.Array:
        tangent = push_forward(lambda moved: xp.append(*_results(solver, moved)), replay, moving)
        if replay.smoothing is None:
            return tangent
        return tangent * xp.where((replay.smoothing >= 0) & xp.isfinite(replay.smoothing), 1, xp.nan)

    attempt = found.attempt
    assert attempt is not None
    scaling = _without_spare(attempt.scaling)
    replay = _Replay(inputs, *stop_gradient((scaling, attempt.optima, smoothing, found.active)))
    if found.active is not None:  # a basis is chosen beforehand only where a derivative is being taken
        x, credited = _results(solver, replay)
        return with_slope_of(found.x, x), with_slope_of(found.credited, credited)
    both = with_rule(rule, xp.append(found.x, found.credited), replay)  # a program with no derivative holds none of it
    return both[: len(found.x)], both[len(found.x) :]


def _results(solver: Solver, replay: _Replay) -> tuple[jax.Array, PerLevel]:
    """The plan and its levels' values again, as functions of the problem's numbers."""
    inputs, scaling, optima, smoothing, active = replay
    reformulation = Reformulation(*inputs, solver)
    problem = reformulation.problem
    if smoothing is None and Outline.of(problem, solver).follows_basis:
        stages = Stages(problem, scaling)
        point = follow_basis(stages, active or choose_basis(stages, optima.results))
    else:
        problem = with_presolve(problem)
        if smoothing is not None and problem.is_explicit:  # smoothing is a share of a typical move
            scaling = first_scaling(stop_gradient(problem))
            optima = replace(optima, results=_in_other_scaling(optima.results, replay.scaling, scaling))
        stages = Stages(problem, scaling)
        point = _follow_levels(stages, optima, smoothing)
    point = stages.located(point)
    return point[: reformulation.plan_size], reformulation.reported(point)


def _in_other_scaling(results: Result, old: Scaling, new: Scaling) -> Result:
    """Stacked results in another scaling, with their noise cleared."""
    binding = vmap(lambda result: result.binding)(results)
    units = (old.unit / new.unit)[:, None]
    return replace(
        results,
        point=((old.origin - new.origin) + results.point * old.scale) / new.scale,
        multipliers=xp.abs(binding.rows) * results.multipliers * units * (old.row_scale / new.row_scale),
        reduced_gradient=xp.abs(binding.variables) * results.reduced_gradient * units * (new.scale / old.scale),
        noise=xp.zeros_like(results.noise),
    )


def _follow_levels(stages: Stages, optima: LevelOptima, smoothing: Scalar | None) -> PerVariable:
    """The last level's point."""
    problem = stages.problem
    levels = Levels(stages)
    if problem.box.cones is not None or len(problem.excesses):
        found = stages.located(optima.results.point)
        moves = stop_gradient(vmap(problem.with_tight_helpers)(found) - found)
        optima = replace(optima, results=replace(optima.results, point=optima.results.point + moves / stages.scale))

    def replay_level(region: Region, item: tuple[Scalar, LevelOptima]) -> tuple[Region, PerVariable]:
        level, step = item
        stage = levels.stage(level, region, step.decisions)
        optimum = follow(stage, step.results, smoothing)
        stage = stage if smoothing is None else with_yielded_bounds(stage, step.results, optimum)
        return levels.next_region(level, region, stage, step.results, optimum), optimum.point

    _, points = scan(replay_level, stages.root, (levels.numbers, optima))
    return points[-1]
