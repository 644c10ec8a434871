"""The first half of a solve: find the plan, by the shortcut if that will do and otherwise with care."""

import enum

import jax
import numpy as np

from .._base.arrays import Flag, PerLevel, PerRow, Scalar
from .._base.backend import stop_gradient, xp
from .._base.indexing import at, segment_max
from .._base.loops import cond
from .._base.trees import choose, pytree, replace
from .._formulation.footing import Footing
from .._formulation.programme import Programme
from .._jax.compilation import any_in_batch
from .._solver.highs_settings import Solver
from .inputs import Inputs, Outline
from .levels import Guess, blank_guess
from .refinement import Outcome
from .shortcut import take_shortcut
from .starts import solve_programme
from .unbounded import solve_or_find_ray
from .vertex import Vertex


@pytree
class Found:
    """An outcome, with what the results need of it."""

    x: jax.Array  # [the user's variables]
    credited: PerLevel  # each level's value in the lifted programme, or whatever else its scheme reports
    allowances: jax.Array  # per goal, then per constraint: the miss that counts as none
    broken: Scalar  # as in `Answer`
    outcome: Outcome
    is_pending: Flag  # as in `Answer`
    vertex: Vertex | None = None  # if the shortcut was tried
    footing: Footing | None = None  # if it began from one

    @property
    def pilot(self) -> Guess | Footing:
        """Where it ended, in the form in which it began."""
        return self.footing or self.outcome.attempt.guess


class Attempts(enum.Enum):
    """Which of its attempts a solve makes. A sweep compiles the first alone, and the later ones only if it must."""

    ALL = enum.auto()
    FIRST = enum.auto()  # the shortcut or else pivots, where the programme takes either
    LATER = enum.auto()  # all but the shortcut


def find(
    inputs: Inputs, solver: Solver, start: Guess | Footing | None = None, attempts: Attempts = Attempts.ALL
) -> Found:
    """Solve, with no derivatives. The inputs are in float64."""
    table, scheme = stop_gradient(inputs)
    table = replace(table, curves=tuple(curve._prepared() for curve in table.curves))
    programme = Programme(table, scheme, solver)
    guess = start if isinstance(start, Guess) else jax.tree.map(xp.asarray, blank_guess(Outline.of(programme)))
    if not programme.takes_shortcut or attempts is Attempts.LATER:
        if attempts is Attempts.FIRST and programme.takes_pivots:
            return _found(programme, solve_programme(programme, guess, pivots_only=True), has_more=True)
        return _with_care(programme, guess)

    shortcut = take_shortcut(programme, start or guess)
    quick = _found(programme, shortcut.outcome, has_more=attempts is Attempts.FIRST)
    quick = replace(quick, vertex=shortcut.vertex, footing=shortcut.footing)
    if attempts is Attempts.FIRST:
        return quick
    is_open = shortcut.outcome.is_open(programme.settings)

    def with_care() -> Found:
        # Under `vmap` a finished scenario passes through here too, and an invalid one takes no step.
        careful = _with_care(programme.with_numbers(invalid=table.invalid | ~is_open), guess)
        vertex = replace(shortcut.vertex, is_used=xp.array(False))
        return choose(is_open, replace(careful, vertex=vertex, footing=shortcut.footing), quick)

    return cond(any_in_batch(is_open), with_care, lambda: quick)


def _with_care(programme: Programme, guess: Guess) -> Found:
    solve = solve_or_find_ray if programme.may_be_unbounded else solve_programme
    return _found(programme, solve(programme, guess), has_more=False)


def _found(programme: Programme, outcome: Outcome, *, has_more: bool) -> Found:
    """`has_more`: there are further attempts that could be made."""
    solver = programme.settings
    point = outcome.attempt.evidence.point
    is_broken = outcome.verdict.broken_row == np.arange(programme.height)
    return Found(
        x=point[: programme.plan_size],
        credited=programme.reported(point),
        allowances=_with_those_of_helpers(programme, _with_those_of_kinks(programme, outcome.allowance)),
        broken=xp.max(xp.where(is_broken, row_owners(programme), -1)).astype(np.int32),
        outcome=outcome,
        is_pending=outcome.is_open(solver) & has_more,
    )


def row_owners(programme: Programme) -> np.ndarray:
    """The user's goal or constraint that each row comes from, or -1."""
    structure = programme.table.structure
    owners = np.append(np.arange(len(programme.expression_rows)), structure.helpers.owners if structure.helpers else [])
    if (folds := structure.folds) is not None:
        owners = np.append(owners, owners[folds.first_owner[folds.kink_of_gap]])
    return np.append(owners, -1).astype(int)[programme.lifting.row_expression]


def _with_those_of_helpers(programme: Programme, allowance: PerRow) -> jax.Array:
    """Each of the user's goals and constraints may be out by what any of its helpers' rows is allowed."""
    own = allowance[programme.expression_rows]
    helpers = programme.table.structure.helpers
    if helpers is None:
        return own
    hidden = programme.lifting.constraint_rows[len(programme.lifting.users_constraint_rows) :]
    is_counted = ~np.isin(hidden, programme.lifting.constraint_rows[np.append(helpers.heads, helpers.tails)])
    return at(own)[helpers.owners].max(xp.where(is_counted, allowance[hidden], 0)[: len(helpers.owners)])


def _with_those_of_kinks(programme: Programme, allowance: PerRow) -> PerRow:
    """A row may also be out by what the gaps of its kinks are allowed."""
    folds = programme.table.structure.folds
    if folds is None:
        return allowance
    sizes = programme.given.functions.linear.map(xp.abs)
    around = programme.count - len(folds.options), programme.lifting.size
    of_kinks = segment_max(allowance[programme.lifting.gap_rows], folds.kink_of_gap, len(folds.options))
    return allowance + sizes.times(xp.pad(of_kinks, around))
