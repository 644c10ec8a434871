"""Solve a programme whose goals with no target may have no best value either.

If the solve ends with no bound on some level, the levels that have such goals are tried in turn. For each, the
programme is solved again without that level and the later ones, and `rays` looks for a way from that plan that has no
end. One loop makes all these solves, so they share a compilation.
"""

import dataclasses
from typing import cast

import jax
import numpy as np

from .._base.arrays import Flag, Scalar
from .._base.backend import xp
from .._base.loops import only_if, placeholder, traced_once, while_loop
from .._base.status import Status
from .._base.trees import choose, pytree, replace
from .._formulation.reformulation import Reformulation
from .._methods.lexicographic import Lexicographic
from .._solver.highs_settings import Highs, Solver
from .inputs import Outline, blank_guess
from .levels import Guess
from .rays import Ray, directions, far_values, judge_ray
from .refinement import FINEST_TOLERANCE, Outcome, refine
from .verdict import Verdict

_NOISE = 1e-11  # of a direction's largest scaled entry


@pytree
class _State:
    outcome: Outcome  # of the whole programme, until something is proved
    turn: Scalar
    is_done: Flag


def solve_or_find_ray(whole: Reformulation, guess: Guess, skip_all: Flag) -> Outcome:
    problem = whole.problem
    structure = whole.table.structure
    levels = structure.level if problem.levels > 1 else np.zeros_like(structure.level)
    ends = np.array([problem.levels, *np.unique(levels[structure.is_open])], np.int32)

    @traced_once
    def solve_before(end: Scalar, skip: Flag) -> Outcome:
        return refine(_cut_short(whole, levels, end, skip | skip_all).problem, whole.solver, guess)

    def take_turn(state: _State) -> _State:
        is_first = state.turn == 0
        end = xp.asarray(ends)[state.turn]
        new = solve_before(end, state.is_done)  # under `vmap` a finished scenario passes through here too
        has_plan = new.verdict.certified & (new.verdict.status == Status.SOLVED)
        seeks_ray = has_plan & ~is_first
        ray = Ray(is_proved=xp.array(False), goal=xp.int32(0))
        ray = only_if(seeks_ray, lambda _: _ray_from(whole, levels, end, new, skip=~seeks_ray), ray)
        new = replace(new, verdict=choose(ray.is_proved, _unbounded(whole, ray), new.verdict))

        is_settled = new.verdict.certified & (new.verdict.status != Status.SOLVED)
        goes_on = xp.where(is_first, _has_no_bound(new), has_plan & ~is_settled) & (state.turn + 1 < len(ends))
        return _State(choose(is_first | is_settled, new, state.outcome), state.turn + 1, is_done=~goes_on)

    no = xp.array(False)
    blank = cast(Outcome, placeholder(solve_before, xp.asarray(ends)[0], no))
    return while_loop(lambda state: ~state.is_done, take_turn, _State(blank, xp.int32(0), no)).outcome


def _cut_short(whole: Reformulation, levels: np.ndarray, end: Scalar, skip: Flag) -> Reformulation:
    """The programme up to a level. With exact kinks that level is pushed far out, where the piece with no end lies."""
    table = whole.table
    invalid = table.invalid | skip
    if whole.problem.kinks is None:
        return whole.with_numbers(weight=xp.where(levels < end, table.weight, 0), invalid=invalid)
    ceiling = xp.where(table.structure.is_open, xp.where(levels < end, xp.inf, far_values(table)), 0)
    return whole.with_numbers(weight=xp.where(levels <= end, table.weight, 0), ceiling=ceiling, invalid=invalid)


def _has_no_bound(outcome: Outcome) -> Flag:
    seconds = outcome.attempt.seconds
    has_time = True if seconds is None else xp.isfinite(seconds)
    return ~outcome.verdict.is_final & xp.isinf(outcome.verdict.gap) & has_time


def _ray_from(whole: Reformulation, levels: np.ndarray, level: Scalar, start: Outcome, *, skip: Flag) -> Ray:
    table = whole.table
    cone = directions(table, levels, level, start.attempt.evidence.point[: whole.problem.count])
    solver = _most_exact(whole.solver)
    search = Reformulation(replace(cone, invalid=skip), Lexicographic(), solver).problem
    guess = jax.tree.map(xp.asarray, blank_guess(Outline.of(search, solver)))
    attempt = refine(search, solver, guess, pivots_only=True).attempt  # where it takes them, for less to compile

    direction = attempt.evidence.point[: search.count]
    sizes = xp.abs(direction) / attempt.frame.scale[: search.count]
    return judge_ray(cone, table.structure.is_open, level, xp.where(sizes > _NOISE * xp.max(sizes), direction, 0))


def _most_exact(solver: Solver) -> Solver:
    return solver if isinstance(solver, Highs) else dataclasses.replace(solver, tolerance=FINEST_TOLERANCE)


def _unbounded(whole: Reformulation, ray: Ray) -> Verdict:
    yes = xp.array(True)
    row = xp.asarray(whole.expression_rows, xp.int32)[ray.goal]
    return Verdict(
        xp.int32(Status.UNBOUNDED), certified=yes, gap=xp.zeros(()), gap_level=xp.int32(0), broken_row=row, is_final=yes
    )
