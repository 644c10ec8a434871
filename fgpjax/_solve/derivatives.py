"""The plan's derivatives. The solve itself is never differentiated.

A regular vertex of the shortcut moves with its basis. Anywhere else, each level's KKT conditions are differentiated
in turn, and the derivative passes from one to the next through its optimal face.
"""

import functools
from typing import NamedTuple, TypeVar

import jax
from jax import lax

from .._base.arrays import Flag, PerLevel, PerVariable, Scalar
from .._base.backend import in_numpy, stop_gradient, xp
from .._base.loops import scan, vmap
from .._base.status import Status
from .._base.trees import choose, replace
from .._certify.presolve import with_presolve
from .._diff.basis import BasisDerivative
from .._diff.kkt import follow
from .._engines.attempt import LevelOptima
from .._engines.lexicographic import Levels
from .._engines.settings import Solver
from .._jax.compilation import any_in_batch, on_host
from .._jax.derivatives import Moving, push_forward, with_rule
from .._jax.precision import working_precision
from .._problem.levels import Region, Stages
from .._problem.record import Problem
from .._problem.scaling import Scaling, first_scaling
from .._problem.stage import Result
from .._reformulate.reformulation import Reformulation
from .driver import Found, ShortcutEnd
from .inputs import Inputs, widen

T = TypeVar("T")


class _Replay(NamedTuple):
    inputs: Inputs
    scaling: Scaling
    optima: LevelOptima
    shortcut: ShortcutEnd | None
    is_solved: Flag


def with_derivatives(found: Found, inputs: Inputs, solver: Solver) -> tuple[jax.Array, PerLevel]:
    """The plan and its levels' values, as differentiable functions of the inputs."""
    attempt = found.outcome.attempt
    is_solved = found.outcome.certificate.status == Status.SOLVED
    replay = _Replay(inputs, *stop_gradient((attempt.scaling, attempt.optima, found.shortcut)), is_solved)
    both = with_rule(functools.partial(_motion, solver), xp.append(found.x, found.credited), replay)
    return both[: len(found.x)], both[len(found.x) :]


def with_known_rule(found: Found, inputs: Inputs, solver: Solver) -> Found:
    """For known numbers: settle which rule gives the derivatives, so that only that one is compiled."""
    if found.shortcut is None:
        return found
    with working_precision(), in_numpy():
        known, inputs = jax.tree.map(on_host, (found, inputs))
        attempt = known.outcome.attempt
        replay = _Replay(widen(inputs), attempt.scaling, attempt.optima, known.shortcut, xp.array(True))
        is_regular = bool(found.shortcut.is_used and _vertex_motion(solver, replay).is_regular)
    return replace(found, shortcut=replace(found.shortcut, is_regular=is_regular))


def _vertex_motion(solver: Solver, replay: _Replay) -> BasisDerivative:
    assert replay.shortcut is not None
    stages = Stages(Reformulation(*replay.inputs, solver).problem, replay.scaling)
    return BasisDerivative(stages.objectives, replay.shortcut.basis, replay.optima.results)


def _motion(solver: Solver, _: jax.Array, replay: _Replay, moving: Moving) -> jax.Array:
    by_kkt = functools.partial(push_forward, functools.partial(_by_kkt, solver))
    if replay.shortcut is None or replay.shortcut.is_regular is False:
        return by_kkt(replay, moving)

    known = stop_gradient(replay)
    assert known.shortcut is not None
    motion = _vertex_motion(solver, known)

    def by_basis(replay: _Replay) -> jax.Array:
        reformulation = Reformulation(*replay.inputs, solver)
        stages = Stages(reformulation.problem, replay.scaling)
        return _results(reformulation, stages.located(motion.follow(stages.objectives)))

    if replay.shortcut.is_regular:
        return push_forward(by_basis, replay, moving)

    # Each way sees zeros where the other is taken, so that none of its NaN can reach a cotangent.
    is_regular = known.shortcut.is_used & motion.is_regular
    is_irregular = known.is_solved & ~is_regular
    quick = _only(is_regular, push_forward(by_basis, replay, _only(is_regular, moving)))

    @jax.checkpoint  # or else reverse mode would fill in this branch's residuals even when it is not taken
    def slow(replay: _Replay, moving: Moving) -> jax.Array:
        return _only(is_irregular, by_kkt(replay, _only(is_irregular, moving)))

    return quick + lax.cond(any_in_batch(is_irregular), slow, lambda *_: xp.zeros_like(quick), replay, moving)


def _only(is_wanted: Flag, tangents: T) -> T:
    return jax.tree.map(lambda tangent: xp.where(is_wanted, tangent, 0), tangents)


def _results(reformulation: Reformulation, point: PerVariable) -> jax.Array:
    return xp.append(point[: reformulation.plan_size], reformulation.reported(point))


def _by_kkt(solver: Solver, replay: _Replay) -> jax.Array:
    reformulation = Reformulation(*replay.inputs, solver)
    problem = with_presolve(reformulation.problem)
    scaling = replay.scaling
    optima = replay.optima
    if replay.shortcut is not None:  # whose scaling is too rough for the thresholds of the KKT rule
        fitted = first_scaling(stop_gradient(problem))
        moved = fitted, LevelOptima(_in_other_scaling(optima.results, scaling, fitted), None)
        scaling, optima = choose(replay.shortcut.is_used, moved, (scaling, optima))
    return _results(reformulation, _final_point(problem, scaling, optima))


def _in_other_scaling(results: Result, old: Scaling, new: Scaling) -> Result:
    """Stacked results, whose noise has been cleared, in another scaling."""
    units = (old.unit / new.unit)[:, None]
    return replace(
        results,
        point=((old.origin - new.origin) + results.point * old.scale) / new.scale,
        multipliers=results.multipliers * units * (old.row_scale / new.row_scale),
        reduced_gradient=results.reduced_gradient * units * (new.scale / old.scale),
        noise=xp.zeros_like(results.noise),
    )


def _final_point(problem: Problem, scaling: Scaling, optima: LevelOptima) -> PerVariable:
    """The last level's point again, in the user's units, as a function of the problem's numbers."""
    stages = Stages(problem, replace(scaling, spare=xp.zeros_like(scaling.spare)))
    levels = Levels(stages)
    if problem.box.cones is not None or len(problem.excesses):
        found = stages.located(optima.results.point)
        moves = stop_gradient(vmap(problem.with_tight_helpers)(found) - found)
        optima = replace(optima, results=replace(optima.results, point=optima.results.point + moves / scaling.scale))

    def replay_level(region: Region, item: tuple[Scalar, LevelOptima]) -> tuple[Region, PerVariable]:
        level, step = item
        stage = levels.stage(level, region, step.decisions)
        optimum = follow(stage, step.results)
        return levels.next_region(level, region, stage, step.results, optimum), optimum.point

    _, points = scan(replay_level, stages.root, (levels.numbers, optima))
    return stages.located(points[-1])
