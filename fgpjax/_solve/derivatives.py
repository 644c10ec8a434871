"""The plan's derivatives, by the implicit function theorem on the optimality conditions of its active set.

The solve itself is never differentiated, and the rule reads only the optimum, so it is the same for every engine.
Where one tableau holds all the levels, the conditions are solved on a basis. Elsewhere each level's are solved in turn,
and the derivative passes from one to the next through its optimal face. A program holds only one of the two.
"""

import functools
from typing import NamedTuple

import jax

from .._base.arrays import PerLevel, PerVariable, Scalar
from .._base.backend import stop_gradient, xp
from .._base.loops import scan, vmap
from .._base.trees import replace
from .._certify.presolve import with_presolve
from .._diff.basis import follow_basis
from .._diff.kkt import follow
from .._engines.attempt import LevelOptima
from .._engines.lexicographic import Levels
from .._engines.settings import Solver
from .._jax.derivatives import Moving, push_forward, with_rule
from .._problem.levels import Region, Stages
from .._problem.scaling import Scaling
from .._reformulate.reformulation import Reformulation
from .driver import Found
from .inputs import Inputs, Outline


class _Replay(NamedTuple):
    inputs: Inputs
    scaling: Scaling
    optima: LevelOptima


def with_derivatives(found: Found, inputs: Inputs, solver: Solver) -> tuple[jax.Array, PerLevel]:
    """The plan and its levels' values, as differentiable functions of the inputs."""

    def rule(_: jax.Array, replay: _Replay, moving: Moving) -> jax.Array:
        return push_forward(functools.partial(_results, solver), replay, moving)

    attempt = found.outcome.attempt
    scaling = replace(attempt.scaling, spare=xp.zeros_like(attempt.scaling.spare))
    replay = _Replay(inputs, *stop_gradient((scaling, attempt.optima)))
    both = with_rule(rule, xp.append(found.x, found.credited), replay)
    return both[: len(found.x)], both[len(found.x) :]


def _results(solver: Solver, replay: _Replay) -> jax.Array:
    """The plan and its levels' values again, as functions of the problem's numbers."""
    reformulation = Reformulation(*replay.inputs, solver)
    problem = reformulation.problem
    size = Outline.of(problem, solver)
    if size.follows_basis:
        stages = Stages(problem, replay.scaling)
        point = follow_basis(stages, replay.optima.results, size.cpu_lanes)
    else:
        stages = Stages(with_presolve(problem), replay.scaling)
        point = _follow_levels(stages, replay.optima)
    point = stages.located(point)
    return xp.append(point[: reformulation.plan_size], reformulation.reported(point))


def _follow_levels(stages: Stages, optima: LevelOptima) -> PerVariable:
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
        optimum = follow(stage, step.results)
        return levels.next_region(level, region, stage, step.results, optimum), optimum.point

    _, points = scan(replay_level, stages.root, (levels.numbers, optima))
    return points[-1]
