"""The driver: from a model's table to a plan and its certificate, by the cheapest attempt that will do.

| attempt | for which problems |
| --- | --- |
| the shortcut: one round of pivots, with no presolve | small ones with linear rows and nothing to search |
| presolve, and pivots with care | those that can be proved, and have linear rows |
| presolve and the augmented Lagrangian, or HiGHS, again and again more exactly | all |

Without presolve the certificate cannot know how large a fair error would be, so it forgives the shortcut only rounding.
What that leaves open is solved again from the beginning, by `refinement`. `solve`, sweeps, `hedge` and every tool come
here.
"""

import enum

import jax
import numpy as np

from .._base.arrays import Flag, PerLevel, Scalar
from .._base.backend import stop_gradient, xp
from .._base.loops import cond
from .._base.trees import choose, pytree, replace, static
from .._formulation.footing import Footing
from .._formulation.reformulation import Reformulation
from .._jax.compilation import any_in_batch
from .._solver.highs_settings import Solver, default_engine_settings
from .._solver.pivoting.basis import Basis
from .inputs import Inputs, Outline, blank_guess
from .levels import Guess, attempt_shortcut
from .refinement import Outcome, refine
from .unbounded import solve_or_find_ray
from .verdict import judge


class Attempts(enum.Enum):
    """Which of its attempts a solve makes. A sweep compiles the first alone, and the later ones only if it must."""

    ALL = enum.auto()
    FIRST = enum.auto()  # the shortcut or else pivots, where the problem takes either
    LATER = enum.auto()  # all but the shortcut


@pytree
class ShortcutEnd:
    """What the shortcut leaves for the derivative."""

    basis: Basis
    is_used: Flag  # the shortcut's plan is the answer
    is_regular: bool | None = static(default=None)  # it is used, and the plan moves with it. None if not yet known.


@pytree
class Found:
    """An outcome, with what the results need of it."""

    x: jax.Array  # [the user's variables]
    credited: PerLevel  # each level's value in the problem, or whatever else its scheme reports
    allowances: jax.Array  # per goal, then per constraint: the miss that counts as none
    gap: Scalar  # this and the next two are as in `Answer`
    broken: Scalar
    is_pending: Flag
    outcome: Outcome
    shortcut: ShortcutEnd | None = None  # if it was tried
    footing: Footing | None = None  # if it began from one

    @property
    def pilot(self) -> Guess | Footing:
        """Where it ended, in the form in which it began."""
        return self.footing or self.outcome.attempt.guess


def find(
    inputs: Inputs, solver: Solver, start: Guess | Footing | None = None, attempts: Attempts = Attempts.ALL
) -> Found:
    """Solve, with no derivatives. The inputs are in float64."""
    table, scheme = stop_gradient(inputs)
    table = replace(table, curves=tuple(curve._prepared() for curve in table.curves))
    reformulation = Reformulation(table, scheme, solver)
    size = Outline.of(reformulation.problem, solver)
    guess = start if isinstance(start, Guess) else jax.tree.map(xp.asarray, blank_guess(size))

    if attempts is Attempts.FIRST and size.takes_pivots and not size.takes_shortcut:
        return _found(reformulation, refine(reformulation.problem, solver, guess, pivots_only=True), has_more=True)
    if attempts is Attempts.LATER or not size.takes_shortcut:
        return _with_care(reformulation, guess, skip=xp.array(False))

    quick = _by_shortcut(reformulation, start or guess)
    if attempts is Attempts.FIRST:
        return quick

    def with_care() -> Found:
        # Under `vmap` a finished scenario passes through here too, and takes no step.
        careful = _with_care(reformulation, guess, skip=~quick.is_pending)
        unused = replace(quick.shortcut, is_used=xp.array(False))
        return choose(quick.is_pending, replace(careful, shortcut=unused, footing=quick.footing), quick)

    return cond(any_in_batch(quick.is_pending), with_care, lambda: quick)


def _by_shortcut(reformulation: Reformulation, start: Guess | Footing) -> Found:
    problem = reformulation.problem
    attempt, basis, footing = attempt_shortcut(problem, start, default_engine_settings(reformulation.solver).max_steps)
    verdict, measure = judge(problem, replace(attempt.evidence, points=None))
    found = _found(reformulation, Outcome(attempt, verdict, measure.allowance), has_more=True)
    return replace(found, shortcut=ShortcutEnd(basis, is_used=xp.array(True)), footing=footing)


def _with_care(reformulation: Reformulation, guess: Guess, *, skip: Flag) -> Found:
    problem = reformulation.problem
    if problem.may_be_unbounded:
        outcome = solve_or_find_ray(reformulation, guess, skip)
    else:
        outcome = refine(replace(problem, is_invalid=problem.is_invalid | skip), reformulation.solver, guess)
    return _found(reformulation, outcome, has_more=False)


def _found(reformulation: Reformulation, outcome: Outcome, *, has_more: bool) -> Found:
    """`has_more`: there are further attempts that could be made."""
    point = outcome.attempt.evidence.point
    verdict = outcome.verdict
    is_broken = verdict.broken_row == np.arange(reformulation.problem.height)
    return Found(
        x=point[: reformulation.plan_size],
        credited=reformulation.reported(point),
        allowances=reformulation.allowances(outcome.allowance),
        gap=reformulation.objective_gap(point, verdict.gap_level, verdict.gap),
        broken=xp.max(xp.where(is_broken, reformulation.row_owners, -1)).astype(np.int32),
        is_pending=outcome.is_open(default_engine_settings(reformulation.solver)) & has_more,
        outcome=outcome,
    )
