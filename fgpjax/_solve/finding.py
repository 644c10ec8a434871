"""The first half of a solve: find the plan, by the shortcut if that will do and otherwise with care."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.arrays import Flag, PerLevel, PerRow, Scalar
from .._base.trees import choose, pytree, replace
from .._formulation.footing import Footing
from .._formulation.programme import Programme
from .._jax.compilation import any_in_batch
from .._solver.highs_settings import Solver
from .._solver.settings import Way
from .inputs import Inputs, Outline
from .levels import Guess, blank_guess
from .refinement import Outcome
from .shortcut import take_shortcut
from .sparing import Standing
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
    def standing(self) -> Standing:
        verdict = self.outcome.verdict
        return Standing(verdict.status, verdict.gap, self.is_pending)

    @property
    def pilot(self) -> Guess | Footing:
        """Where it ended, in the form in which it began."""
        return self.footing or self.outcome.attempt.guess


def find(inputs: Inputs, solver: Solver, start: Guess | Footing | None = None) -> Found:
    """Solve, with no derivatives. The inputs are in float64."""
    table, scheme = lax.stop_gradient(inputs)
    table = replace(table, curves=tuple(curve._prepared() for curve in table.curves))
    programme = Programme(table, scheme, solver)
    guess = start if isinstance(start, Guess) else jax.tree.map(jnp.asarray, blank_guess(Outline.of(programme)))
    if not (programme.takes_shortcut and Way.SHORTCUT in solver._ways):
        return _with_care(programme, guess)

    shortcut = take_shortcut(programme, start or guess)
    quick = replace(_found(programme, shortcut.outcome), vertex=shortcut.vertex, footing=shortcut.footing)
    if solver._ways == Way.SHORTCUT:
        return quick
    is_open = shortcut.outcome.is_open(programme.settings)

    def with_care() -> Found:
        # Under `vmap` a finished scenario passes through here too, and an invalid one takes no step.
        careful = _with_care(programme.with_numbers(invalid=table.invalid | ~is_open), guess)
        vertex = replace(shortcut.vertex, is_used=jnp.array(False))
        return choose(is_open, replace(careful, vertex=vertex, footing=shortcut.footing), quick)

    return lax.cond(any_in_batch(is_open), with_care, lambda: quick)


def _with_care(programme: Programme, guess: Guess) -> Found:
    if programme.may_be_unbounded and Way.RAYS in programme.settings._ways:
        return _found(programme, solve_or_find_ray(programme, guess))
    return _found(programme, solve_programme(programme, guess))


def _found(programme: Programme, outcome: Outcome) -> Found:
    solver = programme.settings
    point = outcome.attempt.evidence.point
    is_broken = outcome.verdict.broken_row == np.arange(programme.height)
    return Found(
        x=point[: programme.plan_size],
        credited=programme.reported(point),
        allowances=_with_those_of_helpers(programme, _with_those_of_kinks(programme, outcome.allowance)),
        broken=jnp.max(jnp.where(is_broken, row_owners(programme), -1)).astype(np.int32),
        outcome=outcome,
        is_pending=outcome.is_open(solver) & (Way.LAGRANGIAN not in solver._ways),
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
    return own.at[helpers.owners].max(jnp.where(is_counted, allowance[hidden], 0)[: len(helpers.owners)])


def _with_those_of_kinks(programme: Programme, allowance: PerRow) -> PerRow:
    """A row may also be out by what the gaps of its kinks are allowed."""
    folds = programme.table.structure.folds
    if folds is None:
        return allowance
    sizes = programme.given.functions.linear.map(jnp.abs)
    around = programme.count - len(folds.options), programme.lifting.size
    of_kinks = jax.ops.segment_max(allowance[programme.lifting.gap_rows], folds.kink_of_gap, len(folds.options))
    return allowance + sizes.times(jnp.pad(of_kinks, around))
