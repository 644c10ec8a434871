"""The plan's derivatives. The solve itself is never differentiated: its locks are replayed along its trail."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._base.arrays import PerLevel, PerVariable, Scalar
from .._base.trees import replace
from .._formulation.frames import Frame
from .._formulation.programme import Programme
from .._formulation.stages import Region, Stages
from .._jax.rules import Moving, push_forward, with_rule
from .._solver.derivative import follow
from .._solver.settings import AugmentedLagrangian
from .inputs import Inputs
from .levels import Attempt, Levels, Trail


class _Replay(NamedTuple):
    inputs: Inputs
    frame: Frame
    trail: Trail


def with_derivatives(
    x: jax.Array, credited: PerLevel, inputs: Inputs, solver: AugmentedLagrangian, attempt: Attempt
) -> tuple[jax.Array, PerLevel]:
    """An attempt's plan and its levels' values, as differentiable functions of the inputs."""
    replay = _Replay(inputs, lax.stop_gradient(attempt.frame), lax.stop_gradient(attempt.trail))
    both = with_rule(functools.partial(_motion, solver), jnp.append(x, credited), replay)
    return both[: len(x)], both[len(x) :]


def _motion(solver: AugmentedLagrangian, _: jax.Array, replay: _Replay, moving: Moving) -> jax.Array:
    def again(replay: _Replay) -> jax.Array:
        programme = Programme(*replay.inputs, solver)
        point = _final_point(programme, replay.frame, replay.trail)
        return jnp.append(point[: programme.count], programme.values(point))

    return push_forward(again, replay, moving)


def _final_point(programme: Programme, frame: Frame, trail: Trail) -> PerVariable:
    """The last level's point again, in the user's units, as a function of the programme's numbers."""
    levels = Levels(Stages(programme, replace(frame, spare=jnp.zeros_like(frame.spare))))

    def replay_level(region: Region, item: tuple[Scalar, Trail]) -> tuple[Region, PerVariable]:
        level, step = item
        problem = levels.problem(level, region, step.decisions)
        optimum = follow(problem, step.results)
        return levels.next_region(level, region, problem, step.results, optimum), optimum.point

    _, points = lax.scan(replay_level, levels.stages.root, (levels.numbers, trail))
    return levels.stages.located(points[-1])
